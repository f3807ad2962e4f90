"""Check the device that JAX finds against the CPU, and time it. Exits with 1 if a check fails.

The parts come with the most telling first, and each has a process of its own. A part starts no
measurement after five minutes, so that it ends within eight. Each is saved at once, and is not
made again on the same kind of device: run the command again for those that were left.
It needs rejax, which the extra test installs.
"""

import subprocess
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax

from benchmarks.gpu import checks, pendulum, speeds
from benchmarks.support import common

_LAST_START = 300  # seconds into a part


def parts(small: bool, seeds: int) -> dict[str, dict[str, Callable[[], dict[str, Any]]]]:
    runs = {f"a short run of {x}": partial(checks.short_run, x) for x in checks.RULES}
    many, whole, short = (4, 2000, 2000) if small else (1024, 500_000, 50_000)
    return {
        "checks": {
            "kernel values": checks.kernel_values,
            "KOMP's choices": checks.komps_choices,
            "save and resume": checks.save_and_resume,
            **dict(list(runs.items())[:3]),
        },
        "paper": {
            f"paper-16, {n} seeds, a whole run": partial(speeds.trained, n, whole, 10)
            for n in ([many] if small else [many, 4 * many])
        },
        "pendulum": {
            f"Pendulum, {x}, {seeds} seeds": partial(pendulum.raced, x, seeds, small)
            for x in pendulum.CONTENDERS
        },
        "learners": dict(list(runs.items())[3:]),
        "scaling": {  # upward, so that the process's peak of memory is the last run's
            f"paper-16, {n} seeds": partial(speeds.trained, n, short, 0)
            for n in ([1] if small else [4**i for i in range(8)])
        }
        | {f"paper-16, {many} seeds, XLA alone": partial(speeds.by_xla_alone, many, short, 0)},
    }


def measure(wanted: dict[str, Any], folder: Path, small: bool, again: bool) -> bool:
    """Whether all went well."""
    if small or jax.config.jax_platforms == "cpu":  # type: ignore[attr-defined]
        common.set_up(1)
    device, start, is_sound = jax.devices()[0], time.monotonic(), True
    name = "gpu-small" if small else "gpu" if device.platform == "gpu" else device.platform
    for label, function in wanted.items():
        found = common.stored(folder, name).get(label, {})
        is_done = found.get("device") == device.device_kind and found.get("passed", True)
        if (is_done and not again) or time.monotonic() - start > _LAST_START:
            print(f"{label}: {'stored' if is_done else 'left for the next call'}")
            continue
        try:
            found = function()
        except Exception:  # the other measurements still tell something
            found = {"passed": False, "raised": traceback.format_exc(0)}
            traceback.print_exc()
        is_sound &= found.get("passed", True)
        common.save(
            folder, name, {label: common.show(label, found) | {"device": device.device_kind}}
        )
    return is_sound


def main(words: list[str]) -> int:
    parser = common.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts(True, 1), default=parts(True, 1))
    parser.add_argument("--small", action="store_true", help="tiny sizes, to rehearse on a CPU")
    parser.add_argument("--seeds", type=int, help="of the part pendulum; 256 by default")
    parser.add_argument("--again", action="store_true", help="also what is stored")
    args = parser.parse_args(words)
    if len(args.parts) > 1:
        command = [sys.executable, "-m", "benchmarks.gpu", *words, "--parts"]
        return max(abs(subprocess.run([*command, x]).returncode) for x in args.parts)
    warnings.simplefilter("ignore")
    wanted = parts(args.small, args.seeds or (2 if args.small else 256))[args.parts[0]]
    return int(not measure(wanted, args.results, args.small, args.again))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
