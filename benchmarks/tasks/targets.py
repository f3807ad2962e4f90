"""TargetGym's plants, which have hidden states, loads and delays. Needs target-gym==0.6.1."""

from typing import Any

import numpy as np

import kqjax

NAMES = "cstr", "four_tank", "ph_neutralization", "hvac", "boiler_drum", "wind_turbine", "plane"
_EPISODES = 10  # those for which the suite records its PID's and its MPC's returns


def _entry(name: str) -> Any:
    from target_gym.registry import REGISTRY

    return REGISTRY[name]


def arguments(name: str, tracks: bool = True) -> tuple[Any, dict[str, Any]]:
    """For ``configure``."""
    env = _entry(name).make_env()
    pairs = (np.ravel(x).tolist() for x in (env.obs_value_index, env.obs_target_index))
    settings = {"track": dict(zip(*pairs, strict=True))} if tracks else {}
    return (env, _entry(name).make_test_params()), settings


def score(name: str, policy: kqjax.Policy) -> float:
    from target_gym.runners.runners import rollout

    def episode(seed: int) -> float:
        policy.reset()
        params = _entry(name).make_test_params()
        return rollout(_entry(name), params, lambda obs: policy(obs), seed)[2].sum()

    return float(np.mean([episode(seed) for seed in range(_EPISODES)]))
