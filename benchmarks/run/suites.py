"""The suites: which cases each holds, and the table that the manual shows of it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from benchmarks.run import ablations, fits, tables
from benchmarks.run.cases import Case
from benchmarks.tasks import control_suite, loops, plants, targets


class Suite(NamedTuple):
    cases: list[Case]
    table: Callable[[tables.Results], str] | None = tables.scores


_TEN = range(100, 110)  # the paper's presets were fixed before these seeds were run
_THREE = range(500, 503)
_UNCAPPED = {"value_max": math.inf}
# A row of the paper, changes to its preset, and seeds. Runs of over 1,000 atoms are slow.
_DEPARTURES: list[tuple[int, dict[str, Any], int]] = [
    *((row, _UNCAPPED | {"max_capacity": 96}, 10) for row in (16, 12)),
    *((row, _UNCAPPED | {"capacity": 1024, "max_capacity": 1024}, 2) for row in (4, 3)),
    (16, {"parsimony": 0.1, "capacity": 144}, 10),
    (5, {"parsimony": 2.0, "capacity": 384}, 10),
    (8, {"parsimony": 2.0, "capacity": 1536}, 2),
    (16, {"action_search": "random", "action_starts": 20}, 10),
    (14, {"action_search": "grid", "action_starts": 9}, 10),
    (4, {"batch_size": 1, "step_size": 0.25, "parsimony": 8.0, "capacity": 832}, 10),
    *((row, {"priority_exponent": 1.0}, 10) for row in (11, 12)),
    *((row, {"explore_hold": 1}, 10) for row in (10, 14, 15)),
    *((row, {"time_limit_is_terminal": False}, 10) for row in (10, 14)),
    *((row, {"time_limit_is_terminal": True}, 10) for row in (2, 6, 16)),
    (2, {"batch_size": 16}, 2),
    (13, {"eval_every": 100_000}, 10),  # so that the training return covers the whole run
]
_RACES = {  # kqjax's budget of steps, and the return to reach
    "gymnasium:Pendulum-v1": (5000, -160),
    "InvertedPendulum-v5": (5000, 950),
    "InvertedDoublePendulum-v5": (10_000, 9100),
    "Reacher-v5": (30_000, -5),
    "HalfCheetah-v5": (30_000, 2800),
    "Hopper-v5": (50_000, 2700),
}
_ACTOR_CRITIC = (("rule", "actor-critic"),)
_ONLY_TRAINING = (("rule", "model-based"), ("eval_episodes", 0), ("held_out_steps", 0))

SUITES = {
    "paper": Suite([Case(f"paper-{n}", seeds=_TEN) for n in range(1, 17)], tables.paper),
    "departures": Suite(
        [
            Case(f"paper-{row}", seeds=_TEN[:count], changes=tuple(changes.items()))
            for row, changes, count in _DEPARTURES
        ],
        None,
    ),
    "classic": Suite(
        [
            *(Case(name) for name in ("pendulum", "mountain-car", "cartpole")),
            Case("Pendulum-v1", 1000),
            Case("Pendulum-v1", 8000),
            Case("InvertedDoublePendulum-v5", 2500),
            *(Case(name, 15_000) for name in ("MountainCarContinuous-v0", "MountainCar-v0")),
            *(Case(name, 15_000) for name in ("CartPole-v1", "Acrobot-v1", "FrozenLake-v1")),
        ]
    ),
    "joints": Suite(
        [
            *(Case(name, 30_000) for name in ("HalfCheetah-v5", "Reacher-v5")),
            *(Case(name, 50_000) for name in ("Hopper-v5", "Walker2d-v5")),
            *(Case(name, 50_000) for name in ("LunarLanderContinuous-v3", "LunarLander-v3")),
            *(Case(name, 25_000) for name in control_suite.TASKS),
        ]
    ),
    "set-aside": Suite(
        [
            Case(name, 25_000, method, _THREE)
            for name in control_suite.SET_ASIDE
            for method in ("kqjax", "kqjax at f271641")
        ]
    ),
    "playground": Suite(
        [
            Case(f"playground:{x}", n, "kqjax, one program", range(500, 504), None, _ACTOR_CRITIC)
            for x, n in (("CartpoleBalance", 20_000), ("CartpoleSwingup", 50_000))
        ]
    ),
    "plants": Suite([Case(name, 3000) for name in plants.PLANTS]),
    "untracked": Suite([Case(f"{x}, untracked", 15_000) for x in targets.NAMES]),
    "ablations": Suite(
        [
            Case(task, ablations.STEPS[task], method, changes=_ONLY_TRAINING)
            for task, method in [
                *((task, "kqjax") for task in ablations.STEPS),
                *((task, f"without {k}") for k, x in ablations.PARTS.items() for task in x.tasks),
            ]
        ],
        tables.ablations,
    ),
    "loops": Suite(
        [
            Case(name, 3000, method)
            for name in ("tank", "oven")
            for method in ("from a log", "from a simulator")
        ],
        tables.loops,
    ),
    "targets": Suite([Case(name, 15_000, seeds=range(500, 501)) for name in targets.NAMES]),
    "verdicts": Suite(
        [
            Case(name, None, "fit", range(500, 501), changes=(("logger", logger),))
            for names, loggers in ((plants.TUNED, fits.LOGGERS), (loops.LOOPS, fits.LOOP_LOGGERS))
            for name in names
            for logger in loggers
        ],
        tables.verdicts,
    ),
    "peers": Suite(
        [
            Case(name, steps, method, goal=goal)
            for name, (steps, goal) in _RACES.items()
            for method in ("kqjax, racing", "RLtools SAC")
        ],
        tables.races,
    ),
}
