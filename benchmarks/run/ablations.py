"""The model-based rule's mechanisms: how each is turned off, and two tasks that call for it."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp

_MODEL, _RULE = "kqjax.learners.model.", "kqjax.learners.model_based."
_IMAGINED = "kqjax.learners.imagination."


class Part(NamedTuple):
    name: str  # in the package, that is replaced
    stand_in: Any
    tasks: tuple[str, str]


def _without_residuals(model: Any, rows: Any, residuals: Any) -> Any:
    from kqjax.learners.model.world import World

    return World.of(model, rows, 0 * residuals)


def _identity(actor: Any, frame: Any, obs: Any) -> Any:
    return jnp.eye(len(actor.centers) + obs.shape[1] + 1)


STEPS = {
    "Pendulum-v1": 1000,
    "MountainCarContinuous-v0": 5000,
    "MountainCar-v0": 5000,
    "motor": 3000,
    "shunt motor": 1500,
    "heaters": 3000,
    "cartpole-swingup": 10_000,
    "pendulum-swingup": 9000,
    **{f"{x}, untracked": 5000 for x in ("cstr", "boiler_drum", "four_tank", "plane")},
}
_CSTR, _BOILER, _TANKS, _PLANE = list(STEPS)[-4:]
_CARS = "MountainCarContinuous-v0", "MountainCar-v0"
PARTS = {
    "the step before": Part(f"{_MODEL}regression._LEAST_GAIN", math.inf, ("heaters", _PLANE)),
    "its open-loop test": Part(
        f"{_MODEL}validation._WORTH_RECALLING", math.inf, ("cartpole-swingup", _PLANE)
    ),
    "outliers' weights": Part(f"{_MODEL}model._OUTLIER", math.inf, (_CSTR, "shunt motor")),
    "shrinkage": Part(f"{_MODEL}regression._SIGNIFICANT", 0.0, ("motor", "shunt motor")),
    "constraints": Part(
        f"{_MODEL}constraints.Constraints.enforced",
        lambda _, obs: obs,
        ("Pendulum-v1", "cartpole-swingup"),
    ),
    "logged residuals": Part(
        f"{_RULE}World", type("Bare", (), {"of": _without_residuals}), (_CSTR, _BOILER)
    ),
    "recent starts": Part(f"{_MODEL}world._RECENCY", 1.0, (_CSTR, "shunt motor")),
    "chained rollouts": Part(f"{_RULE}_PERSISTENCE", 0.0, (_CSTR, _BOILER)),
    "action repeat": Part(f"{_MODEL}validation._SHORT", 0.0, (_TANKS, "cartpole-swingup")),
    "the short horizon": Part(f"{_IMAGINED}selection._RIVAL_SHARE", 1000, ("motor", "shunt motor")),
    "the natural gradient": Part(
        f"{_IMAGINED}actor.inverse_fisher", _identity, ("Pendulum-v1", "motor")
    ),
    "Adam on the weights": Part(f"{_IMAGINED}actor._WEIGHT_RATE", 0.0, (_CSTR, _CARS[1])),
    "smoothness": Part(f"{_IMAGINED}iteration._SMOOTHNESS", 0.0, (_CSTR, _BOILER)),
    "the action's scale": Part(f"{_RULE}_LEAST_SCALE", 1.0, ("motor", "shunt motor")),
    "the bonus": Part(f"{_RULE}_searching", lambda _: jnp.zeros(()), _CARS),
    "restarts": Part(f"{_RULE}_restarted", lambda x, _: x, ("pendulum-swingup", _CARS[1])),
}
