"""rejax's SAC on Pendulum, for versus_sac.py, which runs this in rejax's own environment."""

import json
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
from rejax import SAC

from benchmarks.support import yardsticks

# The values of configs/gymnax/pendulum.yaml in rejax 0.1.3.
SETTINGS = {
    "env": "Pendulum-v1",
    "agent_kwargs": {"activation": "swish"},
    "num_envs": 1,
    "buffer_size": 10_000,
    "fill_buffer": 256,
    "batch_size": 256,
    "learning_rate": 0.01,
    "num_epochs": 1,
    "total_timesteps": 10_000,
    "gamma": 0.99,
    "polyak": 0.98,
    "target_entropy_ratio": None,
    "normalize_observations": True,
}


def main(every: int, seeds: list[int]) -> None:
    sac = SAC.create(**SETTINGS)

    def chunk(state: Any) -> Any:
        return jax.lax.fori_loop(0, every, lambda _, s: sac.train_iteration(s), state)

    @jax.jit
    def score(state: Any) -> jax.Array:
        def greedy(obs: jax.Array) -> jax.Array:
            obs = sac.normalize_obs(state.obs_rms_state, obs)
            mean = sac.actor.apply(state.actor_ts.params, obs, method="_action_dist").mean()
            return 2 * jnp.tanh(mean)

        return yardsticks.pendulum_returns(greedy).mean()

    start = time.perf_counter()
    init = jax.jit(sac.init_state).lower(jax.random.PRNGKey(0)).compile()
    train = jax.jit(chunk, donate_argnums=0).lower(init(jax.random.PRNGKey(0))).compile()
    compile_seconds, curves = time.perf_counter() - start, []
    for seed in seeds:
        state, seconds, curve = init(jax.random.PRNGKey(seed)), 0.0, []
        for step in range(every, sac.total_timesteps + 1, every):
            start = time.perf_counter()
            state = jax.block_until_ready(train(state))
            seconds += time.perf_counter() - start
            curve.append([step, round(seconds, 3), round(float(score(state)), 1)])
        curves.append(curve)
    print(
        json.dumps(
            {"compile_seconds": round(compile_seconds, 2), "jax": jax.__version__, "curves": curves}
        )
    )


if __name__ == "__main__":
    main(int(sys.argv[1]), [int(seed) for seed in sys.argv[2:]])
