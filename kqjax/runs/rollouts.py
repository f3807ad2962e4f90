"""Running a trained policy in an environment."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from kqjax.config.config import Config
from kqjax.config.configure import configure
from kqjax.core.errors import InputError, TrainingWarning
from kqjax.core.settings import COUNT_OR_ZERO, number
from kqjax.engines import host_rollouts
from kqjax.envs import device, running_statistics
from kqjax.envs.host import HostEnv
from kqjax.envs.spaces import outline
from kqjax.envs.task import DeviceTask, HostTask, Task
from kqjax.policies.checking import Episodes, Trial
from kqjax.policies.policy import Policy
from kqjax.training.evaluation import LONGEST_EPISODE, greedy_episodes

_episodes = jax.jit(greedy_episodes, static_argnums=(0, 4))
_TRIAL_SEED, _DEVICE_TRIALS, _HOST_TRIALS = 2**20, 1000, 30
_KEPT = 200  # readings of an episode


def evaluate(
    policy: Policy, source: Any, *, episodes: int = 100, seed: int = 0, horizon: int | None = None
) -> np.ndarray:
    """Play greedy episodes with ``policy``.

    Args:
        source: anything that ``configure`` takes. ``"gymnasium:Pendulum-v1"`` picks Gymnasium's
            environment over gymnax's of the same name.
        episodes: how many.
        seed: decides their starts.
        horizon: the steps after which one is cut: by default the source's ``eval_horizon`` if it
            sets one, or else 100,000, with a warning.

    Returns:
        An array with the undiscounted return of each episode.

    Raises:
        InputError: if the policy's observations or actions are not the environment's.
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
        env = HostEnv(task, task.env, seed)
        controller = host_rollouts.greedy(policy)
        found = host_rollouts.one_by_one(env, longest, [(controller, i) for i in range(episodes)])
    else:
        keys = jax.random.split(jax.random.key(seed), episodes)
        found = _episodes(task, policy, keys, longest, 0)
    returns, cut = np.asarray(found.returns), np.asarray(found.cut)
    if cut.any() and not chosen:
        message = f"{cut.sum()} episode(s) were cut after {longest} steps. Give a horizon"
        warnings.warn(message, TrainingWarning, stacklevel=2)
    return returns


def matching(policy: Policy, task: Task) -> Task:
    """``task`` without its memory, since a policy has its own, if ``policy`` can act in it."""
    task = task.bare
    ours, theirs = (
        f"observations that are {outline(readings)} and actions that are {outline(actions)}"
        for readings, actions in (
            (policy.readings, policy.actions),
            (task.observations, task.actions),
        )
    )
    if ours != theirs:
        raise InputError(f"the policy has {ours}, but {task.name} has {theirs}")
    return task


def trajectory(task: Task, policy: Policy, seed: int, horizon: int) -> tuple[np.ndarray, ...]:
    """The readings' and actions' codes and the rewards of one greedy episode."""
    controller = host_rollouts.greedy(policy)
    if isinstance(task, HostTask):
        env = HostEnv(task, task.env, seed)
        with running_statistics.frozen(task.env):
            steps = list(host_rollouts.episode(controller, env.start(0), env.move, horizon))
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

        steps = list(host_rollouts.episode(controller, obs, take, horizon))
    return tuple(np.array(column) for column in zip(*steps, strict=True))[:3]


def trial(config: Callable[[], Config]) -> Trial:
    """For checking a compressed policy, in an environment that is only made if it comes to that."""

    def play(policy: Policy) -> Episodes | None:
        try:
            made = config()
        except InputError:  # it was an object, or its package is not here
            return None
        task, horizon = matching(policy, made.task), made.evaluation.horizon(made.task)
        if isinstance(task, DeviceTask):
            keys = jax.random.split(jax.random.key(_TRIAL_SEED), _DEVICE_TRIALS)
            found = _episodes(task, policy, keys, horizon, min(task.time_limit or horizon, _KEPT))
            returns, readings = np.asarray(found.returns), list(np.asarray(found.readings))
        elif isinstance(task, HostTask) and task.make:  # a given object may be the plant itself
            paths = [
                trajectory(task, policy, _TRIAL_SEED + i, horizon) for i in range(_HOST_TRIALS)
            ]
            returns = np.array([rewards.sum() for _, _, rewards in paths])
            readings = [np.resize(obs, (_KEPT, obs.shape[1])) for obs, _, _ in paths]
        else:
            return None
        return Episodes(returns, np.asarray(policy.observed(np.stack(readings))))

    return play
