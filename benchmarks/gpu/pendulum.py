"""Solved seeds a second on gymnax's Pendulum: one vmapped program, with no evaluation inside."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import kqjax
from benchmarks.baselines import rejax_peers
from benchmarks.support import yardsticks
from benchmarks.support.common import FRESH_SEED

_SOLVED = -160
# From a key to a trained pytree, and from that to a policy on a batch.
Learner = tuple[Callable[[jax.Array], Any], Callable[[Any], Any]]


def _ours(source: str, steps: int, small: bool, **settings: Any) -> Learner:
    steps = 300 if small else steps
    quiet = {"eval_every": steps, "eval_episodes": 0, "held_out_steps": 0, "loop": "blocks"}
    config = kqjax.configure(source, steps=steps, **quiet | settings)
    return lambda key: kqjax.learn(config, key)[0], lambda policy: policy


CONTENDERS: dict[str, Callable[[bool], Learner]] = {
    "least squares": lambda small: _ours("pendulum", 3000, small),
    "actor-critic": lambda small: _ours("Pendulum-v1", 6000, small, rule="actor-critic"),
    "rejax PPO": lambda small: rejax_peers.learner("ppo", small),
    "rejax SAC": lambda small: rejax_peers.learner("sac", small),
}


def raced(name: str, seeds: int, small: bool) -> dict[str, Any]:
    train, policy_of = CONTENDERS[name](small)
    keys, start = jax.vmap(jax.random.key)(FRESH_SEED + np.arange(seeds)), time.perf_counter()
    program = jax.jit(jax.vmap(train)).lower(keys).compile()
    compiled = time.perf_counter()
    trained = jax.block_until_ready(program(keys))
    first = time.perf_counter()
    seconds = first - compiled
    if jax.default_backend() != "cpu":  # the first call also loads the device's libraries
        jax.block_until_ready(program(keys))
        seconds = time.perf_counter() - first
    returns = np.asarray(
        jax.lax.map(lambda x: yardsticks.pendulum_returns(policy_of(x)).mean(), trained), float
    )
    solved = int(np.sum(returns >= _SOLVED))
    return {
        "compile_seconds": round(compiled - start, 2),
        "first_call_seconds": round(first - compiled, 2),
        "train_seconds": round(seconds, 2),
        "solved": solved,
        "solved_a_second": round(solved / seconds, 4),
        "with_compilation": round(solved / (first - start), 4),
        "returns": returns.round(1).tolist(),
    }
