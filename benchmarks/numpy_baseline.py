"""Algorithm 3 in plain NumPy, as the paper describes it: the baseline for time per step."""

import gymnasium
import numpy as np

import kqjax

STARTS, ASCENT_STEPS = 20, 10


class Baseline:
    """Maximizes by gradient ascent from 20 random starts, and forms K⁻¹ for each compression."""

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
        self.gram = self.kernel(self.points)  # kept up to date, not built anew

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

    def compress(self, budget: float) -> None:
        inverse, left = np.linalg.inv(self.gram + 1e-9 * np.eye(len(self.gram))), budget**2
        while len(self.weights):
            costs = self.weights**2 / inverse.diagonal()
            j = costs.argmin()
            if costs[j] > left:
                return
            left -= costs[j]
            keep = np.arange(len(costs)) != j
            row = inverse[j] / inverse[j, j]
            self.points, self.weights = (
                self.points[keep],
                (self.weights - self.weights[j] * row)[keep],
            )
            inverse = (inverse - np.outer(inverse[j], row))[np.ix_(keep, keep)]
            self.gram = self.gram[np.ix_(keep, keep)]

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
        self.points = np.concatenate([self.points, point])
        self.weights = np.append(
            (1 - c.step_size * c.regularizer) * self.weights, c.step_size * error
        )
        self.gram = np.block([[self.gram, row.T], [row, np.ones((1, 1))]])
        self.compress(c.parsimony * c.step_size**2)
        self.obs = self.env.reset()[0] if terminated or truncated else next_obs
