"""Greedy episodes and held-out transitions in a Gymnasium environment."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kqjax.envs import running_statistics
from kqjax.envs.host import HostEnv
from kqjax.envs.host_vector import HostEnvs
from kqjax.envs.memory import least_effort
from kqjax.envs.spaces import Space
from kqjax.learners.replay import Transition
from kqjax.policies import acting
from kqjax.policies.policy import Policy
from kqjax.rkhs.domain import Domain
from kqjax.training import baselines
from kqjax.training.evaluation import Episodes

# Starts an episode, and gives the function from its readings to its actions' codes.
Controller = Callable[[], Callable[[Any], np.ndarray]]
Wanted = list[tuple[Controller, int]]  # each with the number of an episode to play
_prepare, _act = jax.jit(acting.prepare), jax.jit(acting.act)


def greedy(policy: Policy) -> Controller:
    prepared = _prepare(policy)

    def start() -> Callable[[Any], np.ndarray]:
        memory = acting.at_rest(policy)

        def act(reading: Any) -> np.ndarray:
            nonlocal memory
            code, memory = _act(policy, prepared, memory, np.asarray(reading, policy.seen.dtype))
            return np.asarray(code)

        return act

    return start


def episode(
    controller: Controller, obs: Any, move: Callable[[Any], Any], horizon: int
) -> Iterator[tuple]:
    """Each step's observation, action and reward, and whether the episode ended there."""
    act = controller()
    for _ in range(horizon):
        outcome = move(code := act(obs))
        ended = bool(outcome.terminated or outcome.truncated)
        yield obs, code, float(outcome.reward), ended
        if ended:
            return
        obs = outcome.obs


def one_by_one(env: HostEnv, horizon: int, wanted: Wanted) -> Episodes:
    with running_statistics.frozen(env.env):
        paths = (list(episode(x, env.start(i), env.move, horizon)) for x, i in wanted)
        return _scored(env.task.actions.domain, paths)


def side_by_side(envs: HostEnvs, horizon: int, wanted: Wanted) -> Episodes:
    paths: list[list[tuple]] = []
    with running_statistics.frozen(envs.env):
        for first in range(0, len(wanted), envs.count):
            paths += _together(envs, horizon, wanted[first : first + envs.count])
    return _scored(envs.task.actions.domain, paths)


def _together(envs: HostEnvs, horizon: int, wanted: Wanted) -> list[list[tuple]]:
    """An environment with no episode to play, or whose episode is over, is left alone."""
    envs.start([number for _, number in wanted])
    running = {i: controller() for i, (controller, _) in enumerate(wanted)}
    paths: list[list[tuple]] = [[] for _ in wanted]
    for _ in range(horizon):
        codes, obs = np.tile(least_effort(envs.task.actions), (envs.count, 1)), envs.obs
        for i, act in running.items():
            codes[i] = act(obs[i])
        outcome = envs.step(codes)[0]
        ended = outcome.terminated | outcome.truncated
        for i in running:
            paths[i].append((obs[i], codes[i], float(outcome.reward[i]), bool(ended[i])))
        if not (running := {i: act for i, act in running.items() if not ended[i]}):
            break
    return paths


def _scored(actions: Domain, paths: Iterable[list[tuple]]) -> Episodes:
    found = []
    for path in paths:
        _, codes, rewards, ended = zip(*path, strict=True)
        travel = np.sum(np.abs(np.diff(codes, axis=0)) / actions.extent) / actions.width
        found.append((sum(rewards), not ended[-1], travel, len(codes) - 1))
    return Episodes(*map(np.array, zip(*found, strict=True)))


def baseline_returns(play: Callable[[Wanted], Episodes], actions: Space, count: int) -> dict:
    domain, rng = actions.domain, np.random.default_rng(0)
    random = np.asarray(domain.from_uniform(jnp.asarray(rng.random((1024, domain.dimension)))))

    def always(code: np.ndarray) -> Controller:
        return lambda: lambda _: random[rng.integers(len(random))] if np.isnan(code[0]) else code

    def returns(codes: np.ndarray, count: int) -> np.ndarray:
        played = play([(always(x), i) for x in codes for i in range(count)])
        return played.returns.reshape(-1, count).mean(axis=1)

    return baselines.measure(returns, actions, count)


def held_out(env: HostEnv, actions: Domain, runs: int, length: int, seed: int) -> Transition:
    """Short trajectories of random actions, which training never sees."""
    uniform = np.random.default_rng(seed).random((runs, length, actions.dimension))
    seen: list[Any] = []
    with running_statistics.frozen(env.env):
        for codes in np.asarray(actions.from_uniform(jnp.asarray(uniform))):
            obs: Any = env.start(env.episode + 1)
            for code in codes:
                outcome = env.step(code)
                flags = outcome.terminated, True, outcome.truncated
                seen.append((obs, code, outcome.reward, outcome.final_obs, *flags))
                obs = outcome.obs
    return Transition(*(jnp.asarray(np.array(column)) for column in zip(*seen, strict=True)))
