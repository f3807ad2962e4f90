"""A log in the form that the learners take."""

import jax.numpy as jnp
import numpy as np

from kqjax.learners import replay
from kqjax.logs.log import Log

_STRETCH = 100  # rows


def transitions(log: Log, most: int) -> replay.Transition:
    """The log as codes. Past ``most`` rows, evenly spread stretches of it."""
    rows = np.arange(len(log))
    if len(log) > most:
        length = min(_STRETCH, max(most // _STRETCH, 1))
        # Gaps of random length, so that the stretches cannot fall in step with the episodes.
        skipped = np.sort(
            np.random.default_rng(0).integers(len(log) - most + 1, size=-(-most // length))
        )
        rows = rows[:most] + np.repeat(skipped, length)[:most]
    seen, done = log.task.observations.domain, log.task.actions
    action = log.actions[rows].reshape(len(rows), *done.shape)  # type: ignore[attr-defined]
    return replay.Transition(
        obs=jnp.asarray(seen.encode(log.observations[rows]), float),
        action=jnp.asarray(done.encode(action, np), float),
        reward=jnp.asarray(log.rewards[rows], float),
        next_obs=jnp.asarray(seen.encode(log.next_observations[rows]), float),
        terminal=jnp.asarray(log.terminated[rows]),
        exploratory=jnp.ones(len(rows), bool),
    )
