"""Set-point tracking on process models, electric drives and heaters, and PI controllers for them.

The process models are pcgym's, and the drives gym-electric-motor's. To install them:

    pip install --no-deps pcgym && pip install casadi do-mpc diffrax tqdm gym-electric-motor
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box

TEST_EPISODES = range(1000, 1020)  # their seeds


@dataclasses.dataclass(frozen=True)
class Recipe:
    model: str
    duration: float  # of an episode, in the model's unit of time
    start: tuple[float, ...]
    inputs: tuple[tuple[float, float], ...]  # each one's range
    tracked: dict[str, tuple[int, float, float]]  # a state's number, and its set points' range


class _Model:
    """Some of pcgym's models unpack their arguments, which CasADi's vectors do not allow."""

    def __init__(self, model: Any) -> None:
        self._model, self.info = model, model.info
        model.int_method = "casadi"

    def __call__(self, x: Any, u: Any) -> Any:
        if type(self._model).__name__ in ("distillation_column", "heat_exchanger"):
            x, u = ([vector[i] for i in range(vector.shape[0])] for vector in (x, u))
        return self._model(x, u)


class Process(gymnasium.Env):
    """The observation is the state, then the set points, which change once in an episode."""

    samples = 60

    def __init__(self, recipe: Recipe) -> None:
        import pcgym

        table, inputs = np.array(list(recipe.tracked.values())), np.array(recipe.inputs, float)
        self._states, self._ranges = table[:, 0].astype(int), table[:, 1:]
        self._size, first = len(recipe.start), np.r_[recipe.start, np.zeros(len(table))]
        model = _Model(getattr(pcgym.model_classes, recipe.model)())
        options = {"custom_model": model, "N": self.samples, "tsim": recipe.duration, "x0": first}
        options |= {"normalise_a": True, "normalise_o": False}
        options["SP"] = dict.fromkeys(recipe.tracked, [0.0] * self.samples)
        options["a_space"] = {"low": inputs[:, 0], "high": inputs[:, 1]}
        options["o_space"] = {"low": np.full(len(first), -1e3), "high": np.full(len(first), 1e3)}
        self._simulator = pcgym.make_env(options)
        self.observation_space = Box(-np.inf, np.inf, first.shape)
        self.action_space = Box(-1, 1, (len(inputs),))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        low, high = self._ranges.T
        self._halves, self._clock = self.np_random.uniform(low, high, (2, len(low))), 0
        return self._observed(self._simulator.reset()[0]), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        state = self._simulator.step(np.array(action, float))[0]
        cost = float(np.square(self.errors(self._observed(state))).sum())
        self._clock += 1
        return self._observed(state), -cost, False, self._clock == self.samples - 1, {}

    def errors(self, obs: np.ndarray) -> np.ndarray:
        return (obs[self._size :] - obs[self._states]) / np.diff(self._ranges)[:, 0]

    def _observed(self, state: np.ndarray) -> np.ndarray:
        wanted = self._halves[2 * self._clock // self.samples]
        return np.concatenate([state[: self._size], wanted], dtype=np.float32)


class Drive(gymnasium.Wrapper):
    """Current control for 200 steps. An overcurrent ends the episode, at a cost of 10."""

    def __init__(self, name: str, *currents: str) -> None:
        import gym_electric_motor

        drive = gym_electric_motor.make(name, visualization=(), disable_env_checker=True)
        self._states = list(map(drive.unwrapped.state_names.index, currents))
        flat = gymnasium.wrappers.FlattenObservation(drive)
        super().__init__(gymnasium.wrappers.TimeLimit(flat, 200))

    def errors(self, obs: np.ndarray) -> np.ndarray:
        return obs[-len(self._states) :] - obs[self._states]


class TwoHeaters(gymnasium.Env):
    """Each heater warms a plate, which loses heat to the room and to the other plate.

    Only the sensors are observed, which lag by 25 s. A step is ten seconds.
    """

    observation_space, action_space = Box(-np.inf, np.inf, (4,)), Box(-1, 1, (2,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._wanted, self._clock = self.np_random.uniform([35, 30], [50, 42]), 0
        self._plates = self._sensors = np.full(2, 22.0)
        return self._observed(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        for _ in range(10):
            power = 50 * (np.asarray(action) + 1)
            self._plates, self._sensors = heated(self._plates, self._sensors, power, lag=25)
        self._clock += 1
        cost = float(np.abs(self._wanted - self._sensors).sum()) / 10
        return self._observed(), -cost, False, self._clock == 120, {}

    def errors(self, obs: np.ndarray) -> np.ndarray:
        return (obs[2:] - obs[:2]) / 10

    def _observed(self) -> np.ndarray:
        noisy = self._sensors + self.np_random.normal(0, 0.05, 2)
        return np.concatenate([noisy, self._wanted], dtype=np.float32)


def heated(
    plates: np.ndarray, sensors: np.ndarray, percent: np.ndarray, lag: float
) -> tuple[np.ndarray, np.ndarray]:
    """The plates' and the sensors' temperatures one second later."""
    losses = 0.0054 * (plates - 23) + 0.0011 * (plates - plates[::-1])
    return plates + np.array([0.0032, 0.0016]) * percent - losses, sensors + (
        plates - sensors
    ) / lag


_REACTOR = Recipe("cstr", 26, (0.87, 325), ((295, 302),), {"Ca": (0, 0.85, 0.9)})
_LEVELS = {"h3": (2, 0.1, 0.4), "h4": (3, 0.1, 0.3)}
_TANKS = Recipe("four_tank", 1000, (0.14, 0.11, 0.2, 0.2), ((0.1, 10),) * 2, _LEVELS)
_STAGES = (0.55, 0.3, 0.45, 0.25, 0.4, 0.2, 0.35, 0.15, 0.25, 0.1)
_COLUMN = Recipe(
    "multistage_extraction", 6, _STAGES, ((5, 500), (10, 1000)), {"X5": (8, 0.2, 0.45)}
)
_TRAYS = (0.5, 0.2, 0.08, 0.05, 0.04, 0.02, 0.01, 0.005, 0.002)
_STILL = Recipe("distillation_column", 600, _TRAYS, ((1, 6), (150, 400)), {"X0": (0, 0.4, 0.7)})
_FLOWS_AND_INLETS = ((2, 10), (10, 40), (340, 360), (280, 300))
_EXCHANGER = Recipe("heat_exchanger", 90, (310,) * 24, _FLOWS_AND_INLETS, {"Tt8": (21, 295, 315)})
TUNED: dict[str, Callable[[], Any]] = {
    "reactor": functools.partial(Process, _REACTOR),
    "tanks": functools.partial(Process, _TANKS),
    "motor": functools.partial(Drive, "Cont-CC-PermExDc-v0", "i"),
    "heaters": TwoHeaters,
    "series motor": functools.partial(Drive, "Cont-CC-SeriesDc-v0", "i"),
    "shunt motor": functools.partial(Drive, "Cont-CC-ShuntDc-v0", "i_a"),
    "separately excited motor": functools.partial(Drive, "Cont-CC-ExtExDc-v0", "i_a", "i_e"),
}
# These had no part in choosing the defaults.
PLANTS = TUNED | {
    "extraction column": functools.partial(Process, _COLUMN),
    "distillation column": functools.partial(Process, _STILL),
    "heat exchanger": functools.partial(Process, _EXCHANGER),
}
# A row for each actuator: its bias, its gain on each error, then its gain on each error's sum.
GAINS = {
    "reactor": [[0.506, -2.26, -0.471]],
    "tanks": [[0.467, -0.028, 2.623, 0.04, 1.752], [0.243, 3.999, 0.268, 4.133, -0.275]],
    "motor": [[0.272, 0.644, 0.053]],
    "heaters": [[-0.495, 3.947, -0.836, 0.369, -0.28], [-0.637, 1.298, 2.851, 0.378, 0.259]],
    "extraction column": [[-0.56, 0.362, 0.782], [-0.069, -0.225, -0.733]],
    "distillation column": [[0.078, 3.863, 5.449], [0.071, 3.992, 2.85]],
    "heat exchanger": [
        [0.23, 2.85, 2.584],
        [-0.083, -1.743, -2.213],
        [0.544, -0.288, 0.297],
        [0.271, 0.84, 2.22],
    ],
    "shunt motor": [[0.0, 0.635, 0.059]],
    "series motor": [[0.024, 176.85, 10.73]],
    "separately excited motor": [
        [0.013, 0.563, -0.04, 0.283, 0.032],
        [-0.108, -0.213, 5.311, -6.603, 0.723],
    ],
}


class PI:
    """It stops summing while an actuator is at a limit. A ``strength`` below 1 detunes it."""

    def __init__(self, plant: Any, gains: Any, strength: float = 1.0) -> None:
        self._errors, self._bias = plant.errors, np.array(gains)[:, 0]
        self._proportional, self._integral = np.hsplit(strength * np.array(gains)[:, 1:], 2)
        self.reset()

    def reset(self) -> None:
        self._sum = np.zeros(self._integral.shape[1])

    def __call__(self, obs: np.ndarray) -> np.ndarray:
        errors = self._errors(obs)
        wanted = self._bias + self._proportional @ errors + self._integral @ (self._sum + errors)
        self._sum = self._sum + errors * (np.abs(wanted).max() < 1)
        return wanted


def episodes(plant: Any, controller: Any, seeds: Iterable[int], noise: float = 0.0) -> dict:
    """One for each seed, in the D4RL layout."""
    steps = []
    for seed in seeds:
        rng, obs, over = np.random.default_rng(seed), plant.reset(seed=seed)[0], False
        controller.reset()
        while not over:
            wanted = np.asarray(controller(obs)) + rng.normal(0, noise, plant.action_space.shape)
            action = wanted.clip(-1, 1).astype(plant.action_space.dtype)
            after, reward, terminated, truncated, _ = plant.step(action)
            steps.append((obs, action, reward, after, terminated, truncated and not terminated))
            obs, over = after, terminated or truncated
    names = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")
    return {name: np.array(x) for name, x in zip(names, zip(*steps, strict=True), strict=True)}


def log_of(plant: Any, controller: Any, rows: float, first_seed: int, noise: float) -> dict:
    """As many whole episodes as make ``rows``."""
    parts: list[dict] = []
    while sum(len(part["rewards"]) for part in parts) < rows:
        parts.append(episodes(plant, controller, [first_seed + len(parts)], noise))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def cost(
    plant: Any, controller: Any, seeds: range = TEST_EPISODES, noise: float = 0.0
) -> tuple[float, float]:
    """An episode's mean cost, and the action's mean change a step as a share of its range."""
    log = episodes(plant, controller, seeds, noise)
    moves = np.diff(log["actions"], axis=0)[~(log["terminals"] | log["timeouts"])[:-1]]
    return float(-log["rewards"].sum() / len(seeds)), float(
        np.abs(moves).sum() / 2 / max(moves.size, 1)
    )
