"""Which two-dimensional view of the observations a map shows."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from kqjax.errors import InputError
from kqjax.policy import Policy


@dataclasses.dataclass(frozen=True)
class Plane:
    """A slice along ``axes`` through ``at``. Without axes, (cos, sin, v) by angle and v."""

    axes: tuple[int, int] | None
    at: np.ndarray
    bandwidth: np.ndarray
    atoms: np.ndarray  # their observations, flat

    @property
    def labels(self) -> list[str]:
        if self.axes is None:
            return ["angle (rad)", "angular velocity"]
        return [f"observation[{i}]" if i < len(self.at) else "" for i in self.axes]

    @property
    def caption(self) -> str:
        fixed = [i for i in range(len(self.at)) if self.axes is not None and i not in self.axes]
        listed = ", ".join(f"[{i}] = {self.at[i]:.2g}" for i in fixed)
        return f"; slice at {listed}" if fixed else ""

    @property
    def limits(self) -> np.ndarray:
        """[[x low, x high], [y low, y high]]: where the atoms are, with a margin."""
        xy = self.project(self.atoms)
        low, high = xy.min(0), xy.max(0)
        margin = np.where(high > low, 0.03 * (high - low), 1)
        limits = np.stack([low - margin, high + margin], axis=1)
        if self.axes is None:
            limits[0] = -np.pi, np.pi
        return limits

    def project(self, obs: np.ndarray) -> np.ndarray:
        if self.axes is None:
            return np.stack([np.arctan2(obs[:, 1], obs[:, 0]), obs[:, 2]], axis=1)
        return np.pad(obs, ((0, 0), (0, 1)))[:, list(self.axes)]  # one coordinate makes a strip

    def lift(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.axes is None:
            return np.stack([np.cos(x), np.sin(x), y], axis=-1)
        obs = np.tile(np.append(self.at, 0), (*x.shape, 1))
        obs[..., self.axes[0]], obs[..., self.axes[1]] = x, y
        return obs[..., :-1]

    def nearness(self) -> np.ndarray:
        """For each atom, the kernel between it and its shadow on the plane."""
        shadows = self.lift(*self.project(self.atoms).T)
        return np.exp(-0.5 * (((self.atoms - shadows) / self.bandwidth) ** 2).sum(1))


def choose(policy: Policy, axes: Sequence[int] | None, at: Sequence[float] | None) -> Plane:
    f, size = policy.expansion, int(np.prod(policy.obs_shape))
    atoms = np.asarray(f.points, float)[np.asarray(f.live), :size]
    if not len(atoms):
        raise InputError("the policy has no atoms, so there is nothing to map")
    through = np.median(atoms, axis=0) if at is None else np.ravel(at).astype(float)
    if through.shape != (size,) or not np.isfinite(through).all():
        raise InputError(f"at must be a whole observation: {size} finite numbers")
    if axes is not None and (
        len(set(axes)) != 2 or len(axes) != 2 or not all(0 <= i < size for i in axes)
    ):
        raise InputError(f"axes must be two different numbers from 0 to {size - 1}")
    on_circle = size == 3 and np.allclose(np.hypot(atoms[:, 0], atoms[:, 1]), 1, atol=1e-3)
    chosen = (axes[0], axes[1]) if axes is not None else None if on_circle else (0, 1)
    return Plane(chosen, through, np.asarray(f.bandwidth)[:size], atoms)
