"""Seconds to read a million rows of six columns, beside pandas, and to refuse six million."""

import contextlib
import functools
import timeit

import numpy as np
import pandas as pd

import kqjax
from benchmarks.support import common

GOAL = {"observations": ["a", "b", "c"], "actions": ["u", "v"], "track": {"a": 0}, "time": "t"}


def main() -> None:
    args, rng, count = common.parser(__doc__).parse_args(), np.random.default_rng(0), 10**6
    walks = {name: rng.normal(size=count).cumsum().round(4) for name in "abcuv"}
    frame, path = pd.DataFrame({"t": np.arange(count) / 10} | walks), common.WORK / "rows.csv"
    path.parent.mkdir(exist_ok=True)
    frame.to_csv(path, index=False)
    head, _, body = path.read_text().partition("\n")
    path.with_stem("long").write_text(f"{head}\n{body * 6}")

    def refuse() -> None:
        with contextlib.suppress(kqjax.InputError):
            raise AssertionError(kqjax.read_log(path.with_stem("long"), **GOAL))

    calls = {
        "pandas": functools.partial(pd.read_csv, path),
        "file": functools.partial(kqjax.read_log, path, **GOAL),
        "frame": functools.partial(kqjax.read_log, frame, **GOAL),
        "refusal": refuse,
    }
    seconds = {k: round(min(timeit.repeat(x, number=1, repeat=3)), 3) for k, x in calls.items()}
    common.save(args.results, "reading", common.show("seconds", seconds))


if __name__ == "__main__":
    main()
