"""Which two-dimensional view of the observations a map shows."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from kqjax.core.errors import InputError, suggest
from kqjax.policies.explanation import code_labels
from kqjax.policies.policy import Policy


@dataclasses.dataclass(frozen=True)
class Plane:
    """A flat slice through ``at``."""

    labels: list[str]
    caption: str
    at: np.ndarray
    atoms: np.ndarray  # their observations' codes
    metric: np.ndarray  # the kernel's T
    readings: np.ndarray  # [n, 2] from an observation to its coordinates
    moves: np.ndarray  # [2, n] what a step along each coordinate does to an observation

    @property
    def limits(self) -> np.ndarray:
        """[[x low, x high], [y low, y high]]: where the atoms are, with a margin."""
        xy = self.project(self.atoms)
        low, high = xy.min(0), xy.max(0)
        margin = np.where(high > low, 0.03 * (high - low), 1)
        return np.stack([low - margin, high + margin], axis=1)

    def project(self, obs: np.ndarray) -> np.ndarray:
        return obs @ self.readings

    def lift(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.at + (np.stack([x, y], -1) - self.project(self.at)) @ self.moves

    def nearness(self) -> np.ndarray:
        """For each atom, how near it is to its shadow on the plane, from 0 to 1."""
        shadows = self.lift(*self.project(self.atoms).T)
        return np.exp(-0.5 * (((self.atoms - shadows) @ self.metric) ** 2).sum(1))


class Cylinder(Plane):
    """(cos θ, sin θ, v), by angle and v."""

    @property
    def limits(self) -> np.ndarray:
        return np.array([[-np.pi, np.pi], super().limits[1]])

    def project(self, obs: np.ndarray) -> np.ndarray:
        return np.stack([np.arctan2(obs[:, 1], obs[:, 0]), obs[:, 2]], axis=1)

    def lift(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.stack([np.cos(x), np.sin(x), y], axis=-1)


def choose(
    policy: Policy, axes: Sequence[int | str] | str | None, at: Sequence[float] | None
) -> Plane:
    atoms, size = policy.sites(), policy.observations.domain.width
    if not (len(atoms) and policy.order):
        raise InputError("the policy has no atoms, so there is nothing to map")
    through = np.median(atoms, axis=0) if at is None else _through(policy, at)
    transform, names = policy.transform(), code_labels(policy.observations)
    common = (through, atoms, transform)
    if axes is None and size == 3 and np.allclose(np.hypot(*atoms.T[:2]), 1, atol=1e-3):
        return Cylinder(
            ["angle (rad)", "angular velocity"], "", *common, np.eye(3, 2), np.eye(2, 3)
        )
    if axes is None and size > 2 and np.count_nonzero(transform) > size:
        axes = "metric"
    if isinstance(axes, str) and axes == "metric" and size > 1:
        metric = policy.metric
        labels = [metric.formula(i, most=3) for i in range(2)]
        caption = f"; these axes hold {metric.shares[:2].sum():.0%} of their spread"
        readings, moves = metric.directions[:2].T, np.linalg.pinv(metric.directions).T[:2]
        return Plane(labels, caption, *common, readings, moves)
    chosen = [0, 1] if axes is None else _numbers(axes, names)
    moves = np.eye(size + 1, size)[chosen]  # with one observation, the second makes a strip
    fixed = [
        f"{names[i].removeprefix('observation')} = {x:.2g}"
        for i, x in enumerate(through)
        if i not in chosen
    ]
    caption = f"; slice at {', '.join(fixed)}" if 0 < len(fixed) <= 6 else ""
    return Plane([[*names, ""][i] for i in chosen], caption, *common, moves.T, moves)


def _through(policy: Policy, at: Sequence[float]) -> np.ndarray:
    domain = policy.observations.domain
    try:
        flat = policy.observations.flatten(at, np)
    except InputError:
        flat = np.asarray(at, float)
    if flat.size != domain.dimension or not np.isfinite(flat).all():
        raise InputError(f"at must be a whole observation: {domain.dimension} finite numbers")
    return domain.encode(flat.ravel())


def _numbers(axes: Sequence[int | str], names: list[str]) -> list[int]:
    chosen = [names.index(x) if x in names else x for x in axes]
    numbers = [int(x) for x in chosen if x in range(len(names))]
    if len(chosen) != 2 or len(set(numbers)) != 2:
        hint = "".join(suggest(x, names) for x in chosen if isinstance(x, str) and len(x) > 1)
        raise InputError(
            f"axes must be two different numbers from 0 to {len(names) - 1}, two of the "
            f'observations\' names, or "metric".{hint}'
        )
    return numbers
