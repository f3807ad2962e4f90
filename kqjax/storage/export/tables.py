"""The numbers that an exported controller needs, as plain arrays."""

import dataclasses

import numpy as np

from kqjax.core.errors import InputError
from kqjax.envs.spaces import Space, first_numbers, inner_bounds
from kqjax.policies.policy import Policy, table_of
from kqjax.rkhs.domain import Domain
from kqjax.rkhs.kernels import Gaussian, Matern, name_of
from kqjax.rkhs.maximize import CLIMBERS


@dataclasses.dataclass(frozen=True)
class Tables:
    """A controller takes and gives flat vectors, in which a discrete value is its own number."""

    kernel: str
    observations: Domain
    actions: Domain
    names: dict[str, list[str]]
    sizes: dict[str, int]
    arrays: dict[str, np.ndarray]


def tables_of(policy: Policy) -> Tables:
    f, seen, done = policy.expansion, policy.observations.domain, policy.actions.domain
    kernel, size = f.kernel, seen.width
    # An empty policy keeps one free slot, of weight zero, since C has no empty arrays.
    slots = np.flatnonzero(f.live) if policy.order else np.zeros(1, int)
    weights, table = np.asarray(f.weights)[slots], np.asarray(table_of(policy))[:, slots].T
    sizes, (low, high) = {"atoms": len(slots)}, inner_bounds(done.low, done.high, np.float32)
    arrays = {
        "source": seen.source,
        "is_choice": seen.hot.astype(int),
        "choice": _choices(policy.observations),
        "low": low,
        "high": high,
        "is_whole": done.whole.astype(int),
        "first_of": done.firsts,
        "count_of": np.where(done.hot[done.firsts], done.counts, 0),
        "first_choice": first_numbers(policy.actions),
        "bandwidth": np.asarray(f.bandwidth)[size:],
    }
    if type(kernel) is Matern:
        arrays |= {
            "offset": np.asarray(kernel.offset),
            "transform": np.asarray(kernel.transform),
            "centers": table[:, :size],
            "middle": kernel.middle,
            # ψ's constant term does not move the maximum. Categories have no curvature.
            "slopes": weights[:, None] * table[:, size + 1 :][:, : done.width],
            "curvatures": weights[:, None]
            * (0 * done.low if done.discrete else table[:, -done.width :]),
        }
    elif type(kernel) is Gaussian:
        grid, points = np.asarray(policy.search.grid), np.asarray(f.points)[slots]
        climbers = 1 if done.width == 1 or not policy.search.steps else min(CLIMBERS, len(grid))
        sizes |= {"starts": len(grid), "climbers": climbers, "steps": policy.search.steps}
        arrays |= {
            "scale": 1 / np.asarray(f.bandwidth)[:size],
            "centers": points[:, :size],
            "atom_actions": points[:, size:],
            "weights": weights,
            "grid": np.clip(grid, low, high),
            "is_fixed": done.hot.astype(int),
        }
    else:
        raise InputError(f"the {name_of(kernel)} kernel can be saved only as .npz")
    if not all(np.isfinite(x).all() for x in arrays.values()):
        raise InputError("the policy holds NaN or infinity")
    names = {
        "observation": policy.observations.labels("observation"),
        "action": policy.actions.labels("action"),
    }
    return Tables(name_of(kernel), seen, done, names, sizes, arrays)


def _choices(space: Space) -> np.ndarray:
    """The value that sets each one-hot coordinate."""
    domain = space.domain
    return (first_numbers(space) - domain.firsts)[domain.source] + np.arange(domain.width)
