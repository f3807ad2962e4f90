"""Greedy episodes and held-out transitions in a Gymnasium environment."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kqjax.envs import running_statistics
from kqjax.envs.host import HostEnv
from kqjax.learners.replay import Transition
from kqjax.policies import acting
from kqjax.policies.policy import Policy
from kqjax.rkhs.domain import Domain
from kqjax.training import baselines
from kqjax.training.evaluation import Episodes

# Starts an episode, and gives the function from its readings to its actions' codes.
Controller = Callable[[], Callable[[Any], np.ndarray]]
_prepare, _act = jax.jit(acting.prepare), jax.jit(acting.act)


def greedy(policy: Policy) -> Controller:
    prepared = _prepare(policy)

    def start() -> Callable[[Any], np.ndarray]:
        memory = acting.at_rest(policy)

        def act(reading: Any) -> np.ndarray:
            nonlocal memory
            code, memory = _act(policy, prepared, memory, np.asarray(reading, policy.prior.dtype))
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


def episodes(env: HostEnv, controller: Controller, count: int, horizon: int) -> Episodes:
    found, extent = [], env.task.actions.domain.extent
    with running_statistics.frozen(env.env):
        for i in range(count):
            _, codes, rewards, ended = zip(
                *episode(controller, env.start(i), env.move, horizon), strict=True
            )
            travel = np.sum(np.abs(np.diff(codes, axis=0)) / extent) / len(extent)
            found.append((sum(rewards), not ended[-1], travel, len(codes) - 1))
    return Episodes(*map(np.array, zip(*found, strict=True)))


def baseline_returns(env: HostEnv, count: int, horizon: int) -> dict[str, Any]:
    domain, rng = env.task.actions.domain, np.random.default_rng(0)
    random = np.asarray(domain.from_uniform(jnp.asarray(rng.random((1024, domain.dimension)))))

    def always(code: np.ndarray) -> Controller:
        return lambda: lambda _: random[rng.integers(len(random))] if np.isnan(code[0]) else code

    def returns(codes: np.ndarray, count: int) -> np.ndarray:
        return np.array([episodes(env, always(x), count, horizon).returns.mean() for x in codes])

    return baselines.measure(returns, env.task.actions, count)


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
