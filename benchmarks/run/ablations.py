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


_BOILER, _TANKS, _PH, _PLANE, _WIND = (
    f"{x}, untracked"
    for x in ("boiler_drum", "four_tank", "ph_neutralization", "plane", "wind_turbine")
)
_FIELD, _COLUMN = "separately excited motor", "distillation column"
_CART, _POLES = "cartpole-swingup", "InvertedDoublePendulum-v5"
_MASS = "point_mass-easy"
_SHORT_LOGS = "short log of the motor", "short log of the shunt motor"
LOGS = {x: x.removeprefix("short log of the ") for x in _SHORT_LOGS}  # which are fitted
_SPARSE = "MountainCarContinuous-v0", "pendulum-swingup"
STEPS = {
    "Pendulum-v1": 1000,
    _POLES: 1500,
    **dict.fromkeys(("tanks", "motor", "heaters", _FIELD, _COLUMN), 3000),
    **dict.fromkeys(LOGS),
    _SPARSE[0]: 8000,
    **dict.fromkeys((_CART, "cartpole-balance"), 10_000),
    **dict.fromkeys((_BOILER, _TANKS, _PH, _PLANE, _WIND, _SPARSE[1], _MASS), 15_000),
}
PARTS = {
    "the step before": Part(f"{_MODEL}regression._LEAST_GAIN", math.inf, ("heaters", _BOILER)),
    "its open-loop test": Part(
        f"{_MODEL}validation._WORTH_RECALLING", math.inf, (_CART, "cartpole-balance")
    ),
    "the rewards' weights": Part(
        f"{_MODEL}model._near_the_best", lambda _, taken, __: 1.0 * taken, ("tanks", _COLUMN)
    ),
    "constraints": Part(
        f"{_MODEL}constraints.Constraints.enforced", lambda _, obs: obs, (_POLES, _CART)
    ),
    "logged residuals": Part(
        f"{_RULE}World", type("Bare", (), {"of": _without_residuals}), (_PH, "motor")
    ),
    "chained rollouts": Part(f"{_IMAGINED}iteration._PERSISTENCE", 0.0, (_WIND, _CART)),
    "the noise's wave": Part(f"{_RULE}_PERIODS", (2.5, 5), (_FIELD, _PH)),  # as strong, but fast
    "clipping": Part(f"{_IMAGINED}iteration._clipped", lambda x: x, _SHORT_LOGS),
    "action repeat": Part(f"{_MODEL}validation._SHORT", 0.0, (_TANKS, _CART)),
    "the short horizon": Part(f"{_IMAGINED}selection._RIVAL_SHARE", 1000, (_BOILER, _PLANE)),
    "the critic's metric": Part(
        "kqjax.learners.parts.metric.from_gradients",
        lambda gradients, _: jnp.eye(gradients.shape[1]),
        (_CART, _POLES),
    ),
    "the natural gradient": Part(
        f"{_IMAGINED}actor.inverse_fisher", _identity, ("Pendulum-v1", "motor")
    ),
    "the bonus": Part(f"{_RULE}_searching", lambda _: jnp.zeros(()), _SPARSE),
    "restarts": Part(f"{_RULE}_restarted", lambda x, _: x, (_SPARSE[1], _MASS)),
}
