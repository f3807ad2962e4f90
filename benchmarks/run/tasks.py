"""The tasks: what kqjax is given, and how a policy is scored there. A task is one entry."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import jax
import numpy as np

import kqjax
from benchmarks.support import common, yardsticks
from benchmarks.tasks import control_suite, plants, targets

Controller = Callable[[Any], Any]  # from a batch of observations to their actions
_pendulum = jax.jit(yardsticks.pendulum_returns)


class Task(NamedTuple):
    source: Any
    score: Callable[[Any], float]
    arguments: Callable[[], tuple[Any, dict[str, Any]]] | None = None  # if the source takes more


def _own(source: Any, episodes: int) -> Task:
    """Scored by ``kqjax.evaluate``."""

    def score(policy: kqjax.Policy) -> float:
        return kqjax.evaluate(policy, source, episodes=episodes, seed=common.FIRST_SEED).mean()

    return Task(source, score)


def _of_any_library(name: str, episodes: int) -> Task:
    """Gymnasium's, from the starts that the seeds 0, 1, … give."""
    made = functools.cache(lambda: [gymnasium.make(name) for _ in range(episodes)])

    def score(policy: Controller) -> float:
        obs = np.array([env.reset(seed=i)[0] for i, env in enumerate(made())])
        running, total = set(range(episodes)), 0.0
        while running:
            actions = np.asarray(policy(obs))
            for i in sorted(running):
                obs[i], reward, terminated, truncated, _ = made()[i].step(actions[i])
                total += reward
                running -= {i} if terminated or truncated else set()
        return total / episodes

    return Task(f"gymnasium:{name}", score)


def _on_pendulum(policy: Controller) -> float:
    if isinstance(policy, kqjax.Policy):
        return float(_pendulum(policy).mean())
    shape = jax.ShapeDtypeStruct((len(yardsticks.PENDULUM_STARTS), 1), "f")
    on_host = functools.partial(jax.pure_callback, policy, shape)
    return float(yardsticks.pendulum_returns(on_host).mean())


def _on_the_hill(policy: Controller) -> float:
    return yardsticks.mountain_car_returns(policy).mean()


def _over_the_pi(name: str, policy: kqjax.Policy) -> float:
    plant = plants.PLANTS[name]()
    pi = plants.PI(plant, plants.GAINS[name])
    return plants.cost(plant, policy)[0] / plants.cost(plant, pi)[0]


def _over_the_optimum(policy: kqjax.Policy) -> float:
    from benchmarks.tasks import linear_quadratic  # imports gymnax, which starts JAX

    return linear_quadratic.cost_ratio(policy)


TASKS: dict[str, Task] = {
    **{x: Task(x, _on_pendulum) for x in ("Pendulum-v1", "gymnasium:Pendulum-v1", "pendulum")},
    **{x: Task(x, _on_the_hill) for x in ("MountainCarContinuous-v0", "mountain-car")},
    **{f"paper-{n}": Task(f"paper-{n}", _on_pendulum) for n in range(1, 9)},
    **{f"paper-{n}": Task(f"paper-{n}", _on_the_hill) for n in range(9, 17)},
    **{x: _own(x, 100) for x in ("cartpole", "CartPole-v1", "Acrobot-v1", "MountainCar-v0")},
    "FrozenLake-v1": _own("FrozenLake-v1", 500),
    "linear-quadratic": Task(
        "benchmarks.tasks.linear_quadratic:LinearQuadratic", _over_the_optimum
    ),
    "InvertedPendulum-v5": _of_any_library("InvertedPendulum-v5", 5),
    "InvertedDoublePendulum-v5": _of_any_library("InvertedDoublePendulum-v5", 5),
    "Reacher-v5": _of_any_library("Reacher-v5", 50),
    "HalfCheetah-v5": _of_any_library("HalfCheetah-v5", 3),
    **{x: _of_any_library(x, 5) for x in ("Hopper-v5", "Walker2d-v5")},
    **{x: _of_any_library(x, 20) for x in ("LunarLander-v3", "LunarLanderContinuous-v3")},
    **{
        x: _own(functools.partial(control_suite.make, x), 5)
        for x in (
            *control_suite.TASKS,
            *control_suite.SET_ASIDE,
            "cartpole-balance",
            "point_mass-easy",
        )
    },
    **{x: Task(make, functools.partial(_over_the_pi, x)) for x, make in plants.PLANTS.items()},
    **{
        x: Task(x, functools.partial(targets.score, x), functools.partial(targets.arguments, x))
        for x in targets.NAMES
    },
    **{
        f"{x}, untracked": Task(
            x, functools.partial(targets.score, x), functools.partial(targets.arguments, x, False)
        )
        for x in targets.NAMES
    },
    **{
        f"playground:{x}": _own(f"playground:{x}", 5)
        for x in ("CartpoleBalance", "CartpoleSwingup")
    },
}
