"""A tiny Gymnasium environment, apart from the probes so that a process can load it without JAX."""

import gymnasium
import numpy as np


class Homing(gymnasium.Env):
    """Steer x to the goal in 10 steps."""

    observation_space = action_space = gymnasium.spaces.Box(-1, 1, (1,))
    length = 10

    def __init__(self, goal=0.0):
        self.goal, self.steps_taken, self.closed = goal, 0, False

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.time = self.np_random.uniform(-1, 1), 0
        return self.observe(), {}

    def step(self, action):
        assert self.action_space.contains(action), action
        self.x = float(np.clip(self.x + 0.4 * self.push(action), -1, 1))
        self.time, self.steps_taken = self.time + 1, self.steps_taken + 1
        return self.observe(), -((self.x - self.goal) ** 2), False, self.time >= self.length, {}

    def observe(self):
        return np.float32([self.x])

    def push(self, action):
        return action[0]

    def close(self):
        self.closed = True
