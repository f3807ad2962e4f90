"""rejax's SAC and PPO on Pendulum, with the values of its own configs/gymnax/pendulum.yaml."""

from typing import Any

import jax
import jax.numpy as jnp

_BOTH = {"agent_kwargs": {"activation": "swish"}, "normalize_observations": True}
_TUNED: dict[str, dict[str, Any]] = {
    # Its file says 150,000, but rejax rounds each of its 75 evaluations up to a whole iteration.
    "ppo": {"total_timesteps": 750_000, "num_envs": 100, "num_steps": 100, "num_epochs": 10}
    | {"num_minibatches": 10, "learning_rate": 0.001, "max_grad_norm": 10, "gamma": 0.995}
    | {"gae_lambda": 0.95, "clip_eps": 0.2, "ent_coef": 0.0, "vf_coef": 0.5},
    "sac": {"total_timesteps": 10_000, "num_envs": 1, "buffer_size": 10_000, "fill_buffer": 256}
    | {"batch_size": 256, "learning_rate": 0.01, "num_epochs": 1, "gamma": 0.99, "polyak": 0.98}
    | {"target_entropy_ratio": None},
}


def learner(name: str, small: bool) -> tuple[Any, Any]:
    """Both are scored without their noise, as kqjax is."""
    import rejax
    from gymnax.environments.classic_control.pendulum import Pendulum

    class FiveValues(Pendulum):
        """rejax takes one flag for an episode's end."""

        def step(self, *args: Any) -> tuple:
            obs, state, reward, terminated, truncated, info = super().step(*args)
            return obs, state, reward, terminated | truncated, info

    settings = _BOTH | _TUNED[name] | ({"total_timesteps": 300} if small else {})
    algorithm = rejax.get_algo(name).create(
        env=FiveValues(),
        eval_freq=settings["total_timesteps"],
        skip_initial_evaluation=True,
        **settings,
    )
    algorithm = algorithm.replace(eval_callback=lambda *_: ())

    def train(key: jax.Array) -> Any:
        state = algorithm.train(key)[0]
        return state.actor_ts.params, state.obs_rms_state

    def policy_of(trained: Any) -> Any:
        parameters, moments = trained

        def policy(obs: jax.Array) -> jax.Array:
            actor, seen = algorithm.actor, algorithm.normalize_obs(moments, obs)
            mean = actor.apply(parameters, seen, method="_action_dist").mean()
            return mean if name == "ppo" else actor.action_loc + actor.action_scale * jnp.tanh(mean)

        return policy

    return train, policy_of
