"""SAC and DQN from sbx, with the RL Baselines3 Zoo's settings. Needs `pip install sbx-rl`."""

import time
from typing import Any

import gymnasium
import numpy as np

# From hyperparams/sac.yml and dqn.yml in rl_zoo3 2.9.2. Every other task gets its MuJoCo defaults.
MUJOCO = {"learning_starts": 10_000}
TUNED: dict[str, dict[str, Any]] = {
    "LunarLanderContinuous-v3": {
        "learning_rate": 7.3e-4,  # the Zoo lowers it to 0 over 500,000 steps; sbx holds it
        "tau": 0.01,
        "learning_starts": 10_000,
        "policy_kwargs": {"net_arch": [400, 300]},
    },
    "LunarLander-v3": {
        "learning_rate": 6.3e-4,
        "batch_size": 128,
        "buffer_size": 50_000,
        "learning_starts": 0,
        "target_update_interval": 250,
        "train_freq": 4,
        "gradient_steps": 4,
        "exploration_fraction": 0.24,  # 12,000 steps, as in the Zoo's run of twice the length
        "exploration_final_eps": 0.1,
        "policy_kwargs": {"net_arch": [256, 256]},
    },
}


def curve(name: str, seed: int, steps: int, every: int, episodes: int, goal: float | None) -> list:
    """[step, seconds with compilation, greedy return] every so often, until ``goal`` is reached."""
    import sbx
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    trial, points, start = Monitor(gymnasium.make(name)), [], time.perf_counter()
    trial.reset(seed=seed)

    class Score(BaseCallback):
        def _on_step(self) -> bool:
            nonlocal start
            if self.num_timesteps % every:
                return True
            seconds = time.perf_counter() - start
            score = float(np.round(evaluate_policy(self.model, trial, episodes)[0], 2))
            points.append([self.num_timesteps, round(seconds, 1), score])
            start = time.perf_counter() - seconds  # scoring is off the clock
            return goal is None or score < goal

    kind = sbx.DQN if isinstance(trial.action_space, gymnasium.spaces.Discrete) else sbx.SAC
    model = kind("MlpPolicy", gymnasium.make(name), seed=seed, **TUNED.get(name, MUJOCO))
    model.learn(steps, callback=Score())
    return points
