"""Tiny environments whose Q is known, and helpers that several test files use."""

import json
import os
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path
from types import SimpleNamespace

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import safetensors.numpy
from flax import struct
from gymnax.environments import environment, spaces
from homing import Homing as Homing

import kqjax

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
    a, b = stored(one), stored(other)
    assert a.keys() == b.keys()
    for name in a.keys() - {"host.eval_steps"}:  # a resume takes the held-out steps again
        np.testing.assert_array_equal(a[name], b[name], err_msg=name)
    assert (Path(one) / "metrics.csv").read_text() == (Path(other) / "metrics.csv").read_text()


def d4rl(*arrays):
    names = ("observations", "actions", "rewards", "next_observations", "terminals")
    return dict(zip(names, arrays, strict=False))


def stored(folder):
    """The state in a run folder's checkpoint, read as docs/formats.md describes it."""
    arrays = safetensors.numpy.load_file(Path(folder) / "checkpoint.safetensors")
    return {k.removeprefix("state/"): x for k, x in arrays.items() if k.startswith("state/")}


def stored_steps(folder):
    """The first job's buffer, which must not have wrapped around."""
    state = stored(folder)
    rows, size = state["agent.buffer.rows"][0, : state["step"][0]], state["obs"].shape[-1]
    obs, next_obs, action = np.split(rows[:, :-3], [size, 2 * size], axis=1)
    ends = {"terminal": rows[:, -2] > 0, "truncated": rows[:, -2] < 0}
    return SimpleNamespace(obs=obs, next_obs=next_obs, action=action, reward=rows[:, -3], **ends)


class Recording(kqjax.Rule):
    """Always pushes alike, and keeps its first 200 transitions."""

    push: float = kqjax.setting(1.0, float, "[-1, 1]")

    def init(self, task, key):
        names = ("reward", "terminal", "truncated", "exploratory")
        own = {name: jnp.zeros(200) for name in names}
        own |= {name: jnp.zeros((200, task.obs_size)) for name in ("obs", "next_obs")}
        return super().init(task, key).replace(own=own)

    def act(self, agent, obs, draws):
        return jnp.full(agent.policy.actions.domain.width, self.push)

    def observe(self, agent, transition, step, draws):
        own = {k: x.at[step].set(getattr(transition, k)) for k, x in agent.own.items()}
        return agent.replace(own=own), None


def walk(env, steps, **settings):
    """The transitions that a rule is given in ``env``."""
    task = kqjax.configure(env).task
    size = task.observations.domain.dimension + task.actions.domain.dimension
    quiet = {"explore_start": 0, "explore_end": 0, "eval_episodes": 0, "held_out_steps": 0}
    sizes = {"steps": steps, "eval_every": steps, "bandwidth": [1] * size, "capacity": 4}
    with tempfile.TemporaryDirectory() as folder:
        kqjax.train(kqjax.configure(env, rule=Recording, **quiet | sizes | settings), out=folder)
        own = {k[10:]: x[0, :steps] for k, x in stored(folder).items() if "agent.own." in k}
    return SimpleNamespace(**own)


def small(rule, **more):
    """Pendulum under any rule, at a size that trains in a moment."""
    replay = {"kq": "uniform", "hybrid": "prioritized"}.get(rule, "none")
    settings = {
        "steps": 300,
        "bandwidth": [1, 1, 4, 2],
        "capacity": 96,
        "fit_every": 100,
        "refresh_every": 100,
        "sweeps": 5,
    }
    if rule == "actor-critic":
        settings |= {"bandwidth": "auto", "warmup_steps": 100, "heads": 2, "updates": 10}
    if rule == "model-based":  # with fewer rows than atoms, rounding would choose its weights
        settings |= {"bandwidth": "auto", "warmup_steps": 200, "sweeps": 1, "capacity": 32}
    more = {
        "parsimony": 8,
        "explore_steps": 200,
        "buffer_size": 200,
        "eval_every": 150,
        "eval_episodes": 2,
    } | more
    return kqjax.configure("Pendulum-v1", rule=rule, replay=replay, **settings | more)


def rewrite(folder, change):
    """Let ``change(record, arrays)`` edit a checkpoint, and mend its checksum."""
    path = Path(folder) / "checkpoint.safetensors"
    with safetensors.safe_open(path, "np") as file:
        header, arrays = file.metadata(), safetensors.numpy.load_file(path)
    change(record := json.loads(header["record"]), arrays)
    text = json.dumps(record)
    content = b"".join(name.encode() + arrays[name].tobytes() for name in sorted(arrays))
    header |= {"record": text, "crc32": str(zlib.crc32(text.encode() + content))}
    safetensors.numpy.save_file(arrays, path, header)
