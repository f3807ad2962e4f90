"""Tiny environments whose Q is known, and helpers that several test files use."""

import os
import subprocess
import sys
from pathlib import Path

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from gymnax.environments import environment, spaces
from homing import Homing as Homing

RULES = ["kq", "semi-gradient", "hybrid", "least-squares"]
TESTS = Path(__file__).parent


@struct.dataclass
class Position(environment.EnvState):
    x: jax.Array


@struct.dataclass
class ChainParams(environment.EnvParams):
    max_steps_in_episode: int = 5
    ends: bool = True
    prize: float = 1.0
    poison: float = 0.0  # the chance of a NaN reward


class Chain(environment.Environment):
    """State 0 leads to state 1, where action 1 earns the prize. Then it ends, or stays at 1."""

    @property
    def default_params(self):
        return ChainParams()

    def reset_env(self, key, params):
        return jnp.zeros(1), Position(time=0, x=jnp.zeros(1))

    def step_env(self, key, state, action, params):
        second = state.x[0] > 0.5
        reward = second * self.merit(action) * params.prize
        reward = jnp.where(jax.random.uniform(key) < params.poison, jnp.nan, reward)
        after = Position(time=state.time + 1, x=jnp.ones(1))
        return after.x, after, reward, second & params.ends, {}

    def merit(self, action):
        return action

    def action_space(self, params):
        return spaces.Discrete(2)

    def observation_space(self, params):
        return spaces.Box(0.0, 1.0, (1,))


class Target(Chain):
    """The same with two continuous actions, of which (0.5, -0.25) is the best."""

    def merit(self, action):
        return 1 - jnp.sum((action - jnp.array([0.5, -0.25])) ** 2)

    def action_space(self, params):
        return spaces.Box(-1.0, 1.0, (2,))


class HostChain(gymnasium.Env):
    """``Chain`` for Gymnasium, with actions numbered 3 and 4, and a noisy unbounded observation."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,))
    action_space = gymnasium.spaces.Discrete(2, start=3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self.observe(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.time += 1
        return self.observe(), float(self.time == 3 and action == 4), self.time == 3, False, {}

    def observe(self):
        return np.float32([self.time + 0.01 * self.np_random.normal()])


# Settings under which Homing is learned in a moment, by one compiled program.
QUICK = {
    "rule": "actor-critic",
    "steps": 1000,
    "warmup_steps": 60,
    "heads": 4,
    "learning_rate": 0.01,
    "eval_every": 200,
    "eval_episodes": 2,
    "discount": 0.8,
}


def final_miss(policy, env):
    """How far from the goal the worst of three episodes ends."""
    misses = []
    for seed in range(3):
        obs, _ = env.reset(seed=seed)
        for _ in range(10):
            obs = env.step(jax.device_get(policy(obs)))[0]
        misses.append(abs(env.unwrapped.x - env.unwrapped.goal))
    return max(misses)


def python(*args, cwd=None, env=None):
    """Start Python in a process of its own, where it can import these probes."""
    variables = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join([str(TESTS), str(TESTS.parent)]),
        **(env or {}),
    }
    command = [sys.executable, *map(str, args)]
    return subprocess.Popen(
        command, cwd=cwd, env=variables, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(process, code=0):
    try:
        out, err = process.communicate(timeout=900)
    finally:
        process.kill()
    assert process.returncode == code, err
    return out, err


def assert_same_run(one, other):
    """Two run folders hold the same state and metrics, bit for bit."""
    from kqjax.storage.folder import Folder

    a, b = Folder(one).load(), Folder(other).load()
    assert a.state.keys() == b.state.keys()
    for name in a.state.keys() - {"host.eval_steps"}:  # a resume takes the held-out steps again
        np.testing.assert_array_equal(a.state[name], b.state[name], err_msg=name)
    assert (Path(one) / "metrics.csv").read_text() == (Path(other) / "metrics.csv").read_text()


def d4rl(*arrays):
    names = ("observations", "actions", "rewards", "next_observations", "terminals")
    return dict(zip(names, arrays, strict=False))
