"""Rules and settings that kqjax no longer has: an error for a call, and an upgrade for a file."""

from typing import Any

from kqjax.config.config import known_specs, specs
from kqjax.core.errors import InputError
from kqjax.envs import lookup

RULES = ("learned-metric", "value-gradient")
SETTINGS = (
    *("haste", "misfit_ridge", "action_gap", "caution"),
    *("forget_beyond", "settle_after", "settle_until"),
)
_OF_LEAST_SQUARES = {"bandwidth", "softmax_sharpness", "action_starts", "ascent_steps"}
SUCCESSOR = "actor-critic"
# These mean the same to it. The others were tuned for the rule that they came with.
_KEPT = (
    *lookup.KEYS,
    *("steps", "discount", "eval_every", "eval_episodes", "eval_horizon", "held_out_steps"),
    *("checkpoint_seconds", "num_envs", "buffer_size", "time_limit_is_terminal", "loop"),
)


def refuse(given: dict[str, Any]) -> None:
    cure = f'Use rule = "{SUCCESSOR}", or name no rule'
    if isinstance(given.get("rule"), str) and given["rule"] in RULES:
        raise InputError(f"the {given['rule']} rule has been replaced. {cure}")
    for name in given.keys() & set(SETTINGS):
        raise InputError(f"{name} was a setting of a rule that has been replaced. Drop it. {cure}")


def upgraded(stored: dict[str, Any], has_moved_on: bool = False) -> dict[str, Any]:
    """Stored settings. ``has_moved_on`` is for a model-based run that went on without its model."""
    if stored.get("rule") in RULES or has_moved_on:
        return {name: stored[name] for name in _KEPT if name in stored} | {"rule": SUCCESSOR}
    found = {name: x for name, x in stored.items() if name not in SETTINGS}
    if "rule" not in stored:  # the settings that a file named used to choose its rule
        if stored.keys() & _OF_LEAST_SQUARES or stored.get("kernel", "matern") != "matern":
            return found | {"rule": "least-squares"}
        foreign = known_specs().keys() - specs("auto").keys()
        return {name: x for name, x in found.items() if name not in foreign}
    if stored.get("rule") == "model-based" and "haste" in stored:  # written with every setting
        return {k: x for k, x in found.items() if k in (*lookup.KEYS, *specs("model-based"))}
    return found
