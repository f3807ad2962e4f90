"""Loops that are given by their equations, each with a PI controller that is tuned by rule.

The first two guided the method. The others were written afterwards.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import kqjax

_STEPS = (0.8, 0.3, 0.6, 0.05, 0.95, 0.5, 0.4, 0.7, 0.15, 0.5)  # shares of the set points' range


@dataclasses.dataclass(frozen=True)
class Loop:
    """The first state is to be tracked. A load enters as the input does."""

    rates: Callable[[Any, float], list[float]]
    steady: Callable[[float], tuple[list[float], float]]  # the state and the input at an output
    sample_time: float
    delay: int
    noise: tuple[float, ...]  # of each state that is measured
    limits: tuple[float, float]
    span: tuple[float, float]  # of the set points
    hold: int  # samples, for each set point
    load: float
    tuning: tuple[float, float]  # the PI's gain and integral time
    damping: float = 0.0  # its gain on the second reading

    def plant(self, start: Any = None, gain: float = 1, late: int = 0, load: Any = (0,)) -> Any:
        """``load`` is a list, whose entry may be changed as the plant runs."""
        ends = [self.steady(x)[0] for x in ([start] * 2 if start is not None else self.span)]
        return kqjax.Plant(
            lambda x, u: self.rates(x, gain * u[0] + load[0]),
            sample_time=self.sample_time,
            limits=[self.limits],
            start=np.sort(np.transpose(ends)),
            outputs=lambda x: x[: len(self.noise)],
            set_points={0: self.span},
            delay=self.delay + late,
            noise=self.noise,
            episode_steps=2 * self.hold,
        )

    def pi(self, strength: float = 1.0, dither: float = 0.0, seed: int = 0) -> "PI":
        return PI(self, strength, dither * np.ptp(self.limits), np.random.default_rng(seed))

    def play(
        self, controller: Any, wanted: Any, seed: int, loads: Any = 0, **changes: Any
    ) -> pd.DataFrame:
        """From rest in the middle of the range, under the set points ``wanted``."""
        middle, load, rows = float(np.mean(self.span)), [0.0], []
        plant = self.plant(middle, load=load, **changes)
        obs, resting = plant.reset(seed=seed)[0], self.steady(middle)[1] / changes.get("gain", 1)
        for _ in range(3 * self.hold):  # so that the dead time is filled
            obs = plant.step([resting])[0]
        controller.reset()
        for i, (target, load[0]) in enumerate(np.broadcast(wanted, loads)):
            obs[-1] = target
            action = np.clip(np.ravel(controller(obs))[0], *self.limits)
            rows.append([i * self.sample_time, action, plant._x[0], *obs])
            obs = plant.step([action])[0]
        return pd.DataFrame(rows, columns=["t", "u", "true", *self.readings, "wanted"])

    @property
    def readings(self) -> list[str]:
        return [f"y{i}" for i in range(len(self.noise))]

    def set_points(self, rows: int, seed: int) -> np.ndarray:
        return np.repeat(np.random.default_rng(seed).uniform(*self.span, rows), self.hold)[:rows]

    def read(self, rows: pd.DataFrame) -> Any:
        """As a log, with the actuator's limits."""
        columns = {"observations": self.readings, "actions": ["u"], "track": {"y0": "wanted"}}
        return kqjax.read_log(rows, time="t", action_space=self.plant().action_space, **columns)

    def figures(self, controller: Any) -> dict[str, float]:
        """In shares of the set points' range."""
        (low, high), middle, width = self.span, np.mean(self.span), np.ptp(self.span)

        def error(gain: float) -> float:
            wanted = np.repeat(low + width * np.array(_STEPS), self.hold)
            rows = self.play(controller, wanted, 1, gain=gain)
            return (rows.true - rows.wanted).abs().mean()

        def settled(wanted: float, **changes: Any) -> pd.Series:
            return self.play(controller, np.full(600, wanted), 2, **changes).true[400:]

        found = {
            **{name: error(x) for name, x in (("error", 1), ("low gain", 0.7), ("high gain", 1.3))},
            "offset": abs(settled(middle, loads=self.load * (np.arange(600) > 50)).mean() - middle),
            "swing": np.ptp(settled(middle, late=2)),
            "shortfall": max(high - settled(high + 2 * width).min(), 0),
        }
        return {name: float(x / width) for name, x in found.items()}


@dataclasses.dataclass
class PI:
    loop: Loop
    strength: float
    dither: float
    rng: np.random.Generator

    def reset(self) -> None:
        self._sum = self.loop.steady(float(np.mean(self.loop.span)))[1]

    def __call__(self, obs: np.ndarray) -> float:
        (gain, time), (low, high) = self.loop.tuning, self.loop.limits
        push = self.strength * gain * (obs[-1] - obs[0])
        action = push + self._sum - self.strength * self.loop.damping * obs[1]
        if low < action < high or (action > low) == (push < 0):
            self._sum += push * self.loop.sample_time / time
        return action + self.dither * self.rng.normal()


TUNED = {
    "exchanger": Loop(  # °C, by steam in %
        lambda x, u: [(x[1] - x[0]) / 6, (20 + 0.7 * u - x[1]) / 30],
        lambda y: ([y, y], (y - 20) / 0.7),
        *(2.0, 4, (0.1,), (0, 100), (45, 70), 100, -7.0, (1.96, 33)),
    ),
    "servo": Loop(  # an angle and its speed, by volts
        lambda x, u: [x[1], (u - x[1]) / 0.1],
        lambda y: ([y, 0], 0),
        *(0.01, 0, (0.001, 0.05), (-24, 24), (-1.5, 1.5), 75, -4.0, (30, 0.4), 2.0),
    ),
}
LOOPS = TUNED | {
    "tank": Loop(  # a level in cm, which drains by its root, by a pump in %
        lambda x, u: [(x[1] - 9 * max(x[0], 0) ** 0.5) / 60, (u - x[1]) / 4],
        lambda y: ([y, 9 * y**0.5], 9 * y**0.5),
        *(2.0, 1, (0.1,), (0, 100), (15, 45), 100, -8.0, (4.3, 56)),
    ),
    "oven": Loop(  # °C, of a chamber that radiates and an element that lags, by power in %
        lambda x, u: [(x[1] - _losses(x[0])) / 40, (u - x[1]) / 25],
        lambda y: ([y, _losses(y)], _losses(y)),
        *(5.0, 2, (0.3,), (0, 100), (120, 220), 100, -6.0, (0.57, 130)),
    ),
    "conveyor": Loop(  # kg/s on a belt scale far from the feeder, in %
        lambda x, u: [(0.12 * u - x[0]) / 3],
        lambda y: ([y], y / 0.12),
        *(1.0, 7, (0.03,), (0, 100), (3, 7), 100, -8.0, (1.9, 3.5)),
    ),
    "flexible drive": Loop(  # the speeds of a motor and its load, and the twist between, by torque
        lambda x, u: [
            (u - 30 * x[2] - 0.05 * (x[0] - x[1])) / 0.02,
            (30 * x[2] + 0.05 * (x[0] - x[1]) - 0.02 * x[1]) / 0.04,
            x[0] - x[1],
        ],
        lambda y: ([y, y, 0.02 * y / 30], 0.02 * y),
        *(0.005, 0, (0.05,), (-10, 10), (-10, 10), 100, -1.5, (0.9, 0.2)),
    ),
    "coil": Loop(  # a fast motor's current in A, by volts
        lambda x, u: [(u - 0.8 * x[0]) / 0.0006],
        lambda y: ([y], 0.8 * y),
        *(0.0001, 1, (0.03,), (-24, 24), (-10, 10), 50, -3.0, (1.2, 0.0008)),
    ),
}


def _losses(temperature: float) -> float:
    return 0.15 * (temperature - 20) + 5e-10 * ((temperature + 273) ** 4 - 293**4)
