"""Methods that make a controller for a plant, and try it as an engineer would."""

import json
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import kqjax
from benchmarks.run.cases import Case, Row
from benchmarks.tasks import plants
from benchmarks.tasks.loops import LOOPS, Loop

# A PI's strength, the noise on its actions in half ranges, and the share of the rows.
LOGGERS = {
    "weak": (0.15, 0.05, 1),
    "tuned": (1, 0.05, 1),
    "weak, no dither": (0.15, 0, 1),
    "weak, short": (0.15, 0.05, 0.2),
}
# The same for a loop, and then the size of its loads.
LOOP_LOGGERS = {
    "half, no dither": (0.5, 0, 1, 0),
    "tuned, no dither": (1, 0, 1, 0),
    "weak": (0.2, 0.05, 1, 0),
    "half, loads": (0.5, 0.02, 1, 1),
    "half, loads, no dither": (0.5, 0, 1, 1),
}
_ROWS = 3000


def in_a_loop(case: Case, seeds: list[int]) -> Iterator[Row]:
    loop = LOOPS[case.task]
    yardstick = loop.figures(loop.pi())
    for seed in seeds:
        start = time.perf_counter()
        if case.method.endswith("log"):
            policy = kqjax.fit(loop.read(_logged(loop, LOOP_LOGGERS["half, no dither"], seed)))
        else:
            policy = kqjax.train(kqjax.configure(loop.plant(), steps=case.steps), [seed]).policy()
        seconds = time.perf_counter() - start
        yield {"seed": seed, "seconds": seconds, "ours": loop.figures(policy), "pi": yardstick}


def _logged(loop: Loop, logger: tuple[float, ...], seed: int) -> pd.DataFrame:
    loads = np.random.default_rng(seed + 1).uniform(-1, 1, _ROWS) * logger[3] * loop.load
    controller, wanted = loop.pi(logger[0], logger[1] / 2, seed), loop.set_points(_ROWS, seed)
    return loop.play(controller, wanted, seed, np.repeat(loads, 170)[:_ROWS])


def _of_a_loop(case: Case, seed: int) -> tuple[Any, Any, Callable[[Any], float]]:
    """The log, its logger without dither, and the true cost of a controller, as the log has it."""
    loop, logger = LOOPS[case.task], LOOP_LOGGERS[dict(case.changes)["logger"]]
    rows = _logged(loop, logger, seed)

    def cost(controller: Any) -> float:
        loads = np.repeat(np.random.default_rng(1).uniform(-1, 1, 20), 150) * logger[3] * loop.load
        new = loop.play(controller, loop.set_points(len(loads), 1), 1, loads)
        moves = new.u.diff().fillna(0) / np.ptp(rows.u) * 2
        return np.mean(((new.y0 - new.wanted) / rows.y0.std()) ** 2 + 0.01 * moves**2)

    return loop.read(rows), loop.pi(logger[0]), cost


def _of_a_plant(case: Case, seed: int) -> tuple[Any, Any, Callable[[Any], float]]:
    plant = plants.PLANTS[case.task]()
    strength, noise, share = LOGGERS[dict(case.changes)["logger"]]
    logger = plants.PI(plant, plants.GAINS[case.task], strength)
    log = plants.log_of(plant, logger, share * _ROWS, 10_000 * seed, noise)
    return log, logger, lambda controller: plants.cost(plant, controller)[0]


def judged(case: Case, seeds: list[int]) -> Iterator[Row]:
    for seed in seeds:
        log, logger, cost = (_of_a_loop if case.task in LOOPS else _of_a_plant)(case, seed)
        with tempfile.TemporaryDirectory() as folder:
            policy = kqjax.fit(log, out=folder)
            report = json.loads(Path(folder, "fit.json").read_text("utf-8"))
        said = {"verdict": report["verdict"]["outcome"], "stated": report["verdict"]["gain"]}
        gain = float(1 - cost(policy) / cost(logger))
        yield {"seed": seed, "score": gain, "origin": report["origin"]} | said
