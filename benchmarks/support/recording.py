"""Logs of Gymnasium environments."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import pandas as pd

_NAMES = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")


def record(
    name: str, steps: int, seed: int, policy: Callable[[Any], Any] | None = None
) -> dict[str, np.ndarray]:
    """In the D4RL layout. Actions are random, unless there is a ``policy``."""
    env, rows = gymnasium.make(name), []
    env.action_space.seed(seed)
    obs, _ = env.reset(seed=seed)
    for _ in range(steps):
        action = policy(obs) if policy else env.action_space.sample()
        next_obs, reward, terminated, truncated, _ = env.step(action)
        rows.append((obs, action, reward, next_obs, terminated, truncated))
        obs = env.reset()[0] if terminated or truncated else next_obs
    return dict(zip(_NAMES, map(np.array, zip(*rows, strict=True)), strict=True))


def write_csv(log: dict[str, np.ndarray], path: Path) -> list[str]:
    """As a rig would write it. Gives the arguments that name the file and its columns."""
    seen, done = (
        {f"{name[0]}{i}": column for i, column in enumerate(log[name].T)} for name in _NAMES[:2]
    )
    episode = np.cumsum(np.roll(log["terminals"] | log["timeouts"], 1))
    rest = {"reward": log["rewards"], "episode": episode, "terminal": log["terminals"]}
    pd.DataFrame(seen | done | rest).to_csv(path, index=False)
    named = [word for name in rest for word in (f"--{name}", name)]
    return [str(path), "--observations", *seen, "--actions", *done, *named]


def noisy(policy: Any, share: float, seed: int) -> Callable[[Any], np.ndarray]:
    """``policy``, plus Gaussian noise of this share of half of each action's range."""
    rng, domain = np.random.default_rng(seed), policy.actions.domain

    def act(obs: Any) -> np.ndarray:
        action = np.asarray(policy(obs)) + share * domain.extent / 2 * rng.normal(size=domain.width)
        return action.clip(domain.low, domain.high).astype(np.float32)

    return act
