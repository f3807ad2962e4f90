"""Greedy episodes and held-out transitions in a Gymnasium environment."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kqjax.envs import running_statistics
from kqjax.envs.host import HostEnv
from kqjax.learners.replay import Transition
from kqjax.policies.policy import Policy, greedy, table_of
from kqjax.rkhs.domain import Domain

_table = jax.jit(table_of)
_greedy = jax.jit(lambda policy, obs, table: greedy(policy, obs, table)[0])


def episode(policy: Policy, obs: Any, move: Callable[[Any], Any], horizon: int) -> Iterator[tuple]:
    """Each step's observation, action and reward, and whether the episode ended there."""
    table = _table(policy)
    for _ in range(horizon):
        code = np.asarray(_greedy(policy, np.asarray(obs, policy.prior.dtype), table))
        outcome = move(code)
        ended = bool(outcome.terminated or outcome.truncated)
        yield obs, code, float(outcome.reward), ended
        if ended:
            return
        obs = outcome.obs


def returns(
    env: HostEnv, policy: Policy, count: int, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """The return of each of ``count`` episodes, and whether it was cut at ``horizon``."""
    totals, cut = np.zeros(count), np.zeros(count, bool)
    with running_statistics.frozen(env.env):
        for i in range(count):
            for _, _, reward, ended in episode(policy, env.start(i), env.move, horizon):
                totals[i], cut[i] = totals[i] + reward, not ended
    return totals, cut


def held_out(env: HostEnv, actions: Domain, runs: int, length: int, seed: int) -> Transition:
    """Short trajectories of random actions, which training never sees."""
    uniform = np.random.default_rng(seed).random((runs, length, actions.dimension))
    seen: list[Any] = []
    with running_statistics.frozen(env.env):
        for codes in np.asarray(actions.from_uniform(jnp.asarray(uniform))):
            obs: Any = env.start(env.episode + 1)
            for code in codes:
                outcome = env.step(code)
                seen.append(
                    (obs, code, outcome.reward, outcome.final_obs, outcome.terminated, True)
                )
                obs = outcome.obs
    return Transition(*(jnp.asarray(np.array(column)) for column in zip(*seen, strict=True)))
