"""Running a trained policy in an environment."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from kqjax.configuration import configure
from kqjax.envs import device
from kqjax.envs.host import HostEnv
from kqjax.envs.task import Task
from kqjax.errors import InputError
from kqjax.policy import Policy, greedy, grid_table
from kqjax.settings import number
from kqjax.training.evaluation import LONGEST_EPISODE, episode_returns

_greedy, _table = jax.jit(greedy), jax.jit(grid_table)
_returns = jax.jit(episode_returns, static_argnums=0)


def evaluate(policy: Policy, source: Any, *, episodes: int = 100, seed: int = 0) -> np.ndarray:
    """The undiscounted return of each of ``episodes`` greedy episodes.

    ``source`` is anything that ``configure`` takes; ``"gymnasium:Pendulum-v1"`` picks Gymnasium's
    environment over gymnax's of the same name.
    """
    episodes, seed = number("episodes", episodes), number("seed", seed, int, f"[0, {2**31 - 1}]")
    task = task_for(policy, source)
    if task.kind == "gymnasium":
        return host_returns(task, policy, episodes, seed)
    return np.asarray(_returns(task, policy, jax.random.split(jax.random.key(seed), episodes)))


def task_for(policy: Policy, source: Any) -> Task:
    task = configure(source).task
    ours, theirs = ((x.obs_shape, x.actions.discrete, x.actions.width) for x in (policy, task))
    if ours != theirs:
        mine, its = (
            f"observations {o} and {n} {'discrete' if d else 'continuous'} action(s)"
            for o, d, n in (ours, theirs)
        )
        raise InputError(f"the policy has {mine}, but {task.name} has {its}")
    return task


def host_returns(task: Task, policy: Policy, episodes: int, *entropy: int) -> np.ndarray:
    with contextlib.closing(HostEnv(task, *entropy)) as env:
        played = (_episode(policy, env.start(i), env.step) for i in range(episodes))
        return np.array([sum(reward for _, _, reward in episode) for episode in played])


def trajectory(task: Task, policy: Policy, seed: int) -> tuple[np.ndarray, ...]:
    """The flat observations, action codes and rewards of one greedy episode."""
    if task.kind == "gymnasium":
        with contextlib.closing(HostEnv(task, seed)) as env:
            steps = list(_episode(policy, env.start(0), env.step))
    else:
        key = jax.random.key(seed)
        obs, state = device.reset(task, task.params, key)

        @jax.jit
        def move(key: Any, state: Any, code: Any) -> Any:
            keys = jax.random.split(key, 3)
            return keys[2], *device.step(task, task.params, keys[:2], state, code)

        def take(code: np.ndarray) -> device.Outcome:
            nonlocal key, state
            key, state, outcome = move(key, state, code)
            return jax.device_get(outcome)

        steps = list(_episode(policy, obs, take))
    return tuple(np.array(column) for column in zip(*steps, strict=True))


def _episode(policy: Policy, obs: Any, take: Any) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    table = _table(policy)
    for _ in range(LONGEST_EPISODE):
        code = np.asarray(_greedy(policy, obs, table)[0])
        outcome = take(code)
        yield obs, code, float(outcome.reward)
        if outcome.terminated or outcome.truncated:
            return
        obs = outcome.obs
