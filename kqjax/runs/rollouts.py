"""Running a trained policy in an environment."""

import warnings
from typing import Any

import jax
import numpy as np

from kqjax.config.configure import configure
from kqjax.core.errors import InputError, TrainingWarning
from kqjax.core.settings import COUNT_OR_ZERO, number
from kqjax.engines import host_rollouts
from kqjax.envs import device, running_statistics
from kqjax.envs.host import HostEnv
from kqjax.envs.spaces import outline
from kqjax.envs.task import DeviceTask, HostTask, Task
from kqjax.policies.policy import Policy
from kqjax.training.evaluation import LONGEST_EPISODE, episode_returns

_returns = jax.jit(episode_returns, static_argnums=0)


def evaluate(
    policy: Policy, source: Any, *, episodes: int = 100, seed: int = 0, horizon: int | None = None
) -> np.ndarray:
    """The undiscounted return of each of ``episodes`` greedy episodes.

    ``source`` is anything that ``configure`` takes; ``"gymnasium:Pendulum-v1"`` picks Gymnasium's
    environment over gymnax's of the same name. An episode is cut after ``horizon`` steps: by
    default the source's ``eval_horizon`` if it sets one, or else 100,000, with a warning.
    """
    episodes, seed = number("episodes", episodes), number("seed", seed, int, COUNT_OR_ZERO)
    config = configure(source)
    task = matching(policy, config.task)
    chosen = config.eval_horizon if horizon is None else number("horizon", horizon)
    longest = chosen or LONGEST_EPISODE
    if isinstance(task, HostTask):
        if task.make and running_statistics.wrappers(task.env):
            message = (
                f"{task.name} is made anew, so its running statistics are not those of training"
            )
            warnings.warn(message, TrainingWarning, stacklevel=2)
        returns, cut = host_rollouts.returns(
            HostEnv(task, task.env, seed), policy, episodes, longest
        )
    else:
        keys = jax.random.split(jax.random.key(seed), episodes)
        returns, cut = map(np.asarray, _returns(task, policy, keys, longest))
    if cut.any() and not chosen:
        message = f"{cut.sum()} episode(s) were cut after {longest} steps. Give a horizon"
        warnings.warn(message, TrainingWarning, stacklevel=2)
    return returns


def matching(policy: Policy, task: Task) -> Task:
    """``task``, if ``policy`` can act in it."""
    ours, theirs = (
        f"observations that are {outline(x.observations)} and actions that are {outline(x.actions)}"
        for x in (policy, task)
    )
    if ours != theirs:
        raise InputError(f"the policy has {ours}, but {task.name} has {theirs}")
    return task


def trajectory(task: Task, policy: Policy, seed: int, horizon: int) -> tuple[np.ndarray, ...]:
    """The observations' and actions' codes and the rewards of one greedy episode."""
    if isinstance(task, HostTask):
        env = HostEnv(task, task.env, seed)
        with running_statistics.frozen(task.env):
            steps = list(host_rollouts.episode(policy, env.start(0), env.move, horizon))
    else:
        assert isinstance(task, DeviceTask)
        key = jax.random.key(seed)
        obs, state = device.reset(task, task.params, key)

        @jax.jit
        def move(key: Any, state: Any, code: Any) -> Any:
            keys = jax.random.split(key, 3)
            return keys[2], *device.move(task, task.params, keys[0], state, code)

        def take(code: np.ndarray) -> device.Outcome:
            nonlocal key, state
            key, state, outcome = move(key, state, code)
            return jax.device_get(outcome)

        steps = list(host_rollouts.episode(policy, obs, take, horizon))
    return tuple(np.array(column) for column in zip(*steps, strict=True))[:3]
