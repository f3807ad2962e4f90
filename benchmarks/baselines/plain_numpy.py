"""Algorithm 3 in plain NumPy, as the paper describes it: the baseline for time per step."""

import gymnasium
import numpy as np
from scipy.linalg.blas import dger

import kqjax

STARTS, ASCENT_STEPS, JITTER = 20, 10, 1e-6


class Baseline:
    """Climbs from 20 random starts, and keeps K⁻¹ up to date by rank-one changes in BLAS."""

    def __init__(self, config: kqjax.Config, policy: kqjax.Policy) -> None:
        """Start from ``policy``'s Q, so that any stage of a run can be timed."""
        f = policy.expansion
        self.points, self.weights = (
            np.array(x, float)[np.array(f.live)] for x in (f.points, f.weights)
        )
        self.config, self.sigma = config, np.array(config.bandwidth)
        self.rng, self.env = np.random.default_rng(0), gymnasium.make(config.task.name)
        self.low, self.high = config.task.actions.low[0], config.task.actions.high[0]
        self.obs, _ = self.env.reset(seed=0)
        gram = self.kernel(self.points) + JITTER * np.eye(len(self.points))
        self.inverse = np.asfortranarray(np.linalg.inv(gram))

    def kernel(self, x: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * (((x[:, None] - self.points) / self.sigma) ** 2).sum(-1))

    def maximize(self, obs: np.ndarray) -> tuple[float, float]:
        amplitudes = self.weights * np.exp(
            -0.5 * (((obs - self.points[:, :-1]) / self.sigma[:-1]) ** 2).sum(1)
        )
        actions, width = self.rng.uniform(self.low, self.high, STARTS), self.sigma[-1]
        for i in range(ASCENT_STEPS + 1):
            z = (self.points[:, -1] - actions[:, None]) / width
            factor = np.exp(-0.5 * z**2)
            if i < ASCENT_STEPS:
                actions = (
                    actions + 0.5 * 0.6**i * width * np.sign((factor * z) @ amplitudes)
                ).clip(self.low, self.high)
        values = factor @ amplitudes
        return actions[values.argmax()], values.max()

    def append(self, point: np.ndarray, row: np.ndarray, weight: float) -> None:
        b = self.inverse @ row
        border = np.append(-b, 1)
        grown = np.zeros((len(border),) * 2, order="F")
        grown[:-1, :-1] = self.inverse
        self.inverse = dger(
            1 / (max(1 - row @ b, 0) + JITTER), border, border, a=grown, overwrite_a=True
        )
        self.points, self.weights = np.vstack([self.points, point]), np.append(self.weights, weight)

    def compress(self, budget: float) -> None:
        left = budget**2
        while len(self.weights):
            costs = self.weights**2 / self.inverse.diagonal()
            j = costs.argmin()
            if costs[j] > left:
                return
            left -= costs[j]
            column = self.inverse[:, j].copy()
            self.weights -= self.weights[j] / column[j] * column
            inverse = dger(-1 / column[j], column, column, a=self.inverse, overwrite_a=True)
            # The last atom takes the free place.
            inverse[j], self.points[j], self.weights[j] = (
                inverse[-1],
                self.points[-1],
                self.weights[-1],
            )
            inverse[:, j] = inverse[:, -1]
            self.inverse = np.asfortranarray(inverse[:-1, :-1])
            self.points, self.weights = self.points[:-1], self.weights[:-1]

    def step(self, rho: float) -> None:
        c = self.config
        action = (
            self.rng.uniform(self.low, self.high)
            if self.rng.random() < rho
            else self.maximize(self.obs)[0]
        )
        next_obs, reward, terminated, truncated, _ = self.env.step(np.float32([action]))
        point = np.append(self.obs, action)[None]
        row = self.kernel(point)
        value = 0 if terminated else min(self.maximize(next_obs)[1], c.value_max)
        error = reward + c.discount * value - row[0] @ self.weights
        self.weights *= 1 - c.step_size * c.regularizer
        self.append(point, row[0], c.step_size * error)
        self.compress(c.parsimony * c.step_size**2)
        self.obs = self.env.reset()[0] if terminated or truncated else next_obs
