"""Time and memory of `kqjax fit` on one core, by the length of a CSV log of random steps."""

import contextlib
import io
import time

import kqjax
from benchmarks.support import common, recording, yardsticks
from kqjax import cli

ROWS, SEED = (3000, 10**6), 200
FOLDER = common.WORK / "logs"


def write(rows: int) -> list[str]:
    FOLDER.mkdir(parents=True, exist_ok=True)
    return recording.write_csv(recording.record("Pendulum-v1", rows, SEED), FOLDER / f"{rows}.csv")


def cost(words: list[str]) -> dict[str, float]:
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        if cli.main(["fit", *words, "--out", str(FOLDER / "fit"), "--overwrite", "--no-cache"]):
            raise SystemExit("the fit failed")
    found = {"cpu_seconds": round(time.process_time() - start, 1), "peak_mb": common.peak_mb()}
    returns = yardsticks.pendulum_returns(kqjax.load_policy(FOLDER / "fit"))
    return found | {"return": round(float(returns.mean()), 1)}


def main() -> None:
    args, results = common.parser(__doc__).parse_args(), {}
    for rows in ROWS:
        words = common.isolated("benchmarks.logs.fitting:write", rows, cores=1)
        found = common.isolated("benchmarks.logs.fitting:cost", words, cores=1)
        results[f"{rows} rows"] = common.show(str(rows), found)
    common.save(args.results, "fitting", results)


if __name__ == "__main__":
    main()
