"""The numbers that an exported controller needs, as plain arrays."""

import dataclasses

import numpy as np

from kqjax.core.errors import InputError
from kqjax.envs.memory import least_effort
from kqjax.envs.spaces import first_numbers, inner_bounds
from kqjax.policies import acting
from kqjax.policies.policy import Policy
from kqjax.rkhs.domain import Domain
from kqjax.rkhs.kernels import Gaussian, Matern, name_of
from kqjax.rkhs.maximize import CLIMBERS

NUMBER, CHOICE, COSINE, SINE = range(4)  # what an input is of its reading
Arrays = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Tables:
    """A controller takes and gives flat vectors, in which a discrete value is its own number."""

    kernel: str
    actions: Domain
    names: dict[str, list[str]]
    sizes: dict[str, int]
    arrays: Arrays


def tables_of(policy: Policy) -> Tables:
    kernel, domain, memory = policy.expansion.kernel, policy.actions.domain, policy.memory
    if type(kernel) not in (Matern, Gaussian):
        raise InputError(f"the {name_of(kernel)} kernel can be saved only as .npz")
    prepared = acting.prepare(policy)
    arrays = _of_readings(policy, prepared) | _of_actions(policy)
    if isinstance(kernel, Matern):
        own, sizes = _of_matern(policy, kernel, np.asarray(prepared.table, float))
    else:
        own, sizes = _of_gaussian(policy)
    arrays |= own
    sizes |= {
        "sensed": len(arrays["source"]),
        "inputs": policy.observations.domain.width,
        "codes": domain.width,
        "outputs": domain.dimension,
        "atoms": len(own["centers"]),
        "has_angles": int(bool(memory and memory.angles)),
        "memory": len(acting.at_rest(policy)),
    }
    if memory and memory.is_stateful:
        sizes |= {"changes": memory.changes, "hold": memory.hold}
        arrays["rest"] = least_effort(policy.actions)
    with np.errstate(over="ignore"):
        if not all(np.isfinite(x.astype(np.float32)).all() for x in arrays.values()):
            raise InputError("the policy holds NaN, infinity, or a number too large for float32")
    names = {
        "observation": policy.readings.labels("observation"),
        "action": policy.actions.labels("action"),
    }
    return Tables(name_of(kernel), domain, names, sizes, arrays)


def _of_readings(policy: Policy, prepared: acting.Prepared) -> Arrays:
    """For each input that comes from the newest reading: which one, how, and its sound range.

    ``choice`` is the value that sets a one-hot input, or an angle's unit in radians.
    """
    domain, first = policy.readings.domain, first_numbers(policy.readings)
    source, kind = domain.source, np.where(domain.hot, CHOICE, NUMBER)
    least = np.where(domain.hot, first[source], prepared.low)
    greatest = np.where(domain.hot, (first + domain.greatest)[source], prepared.high)
    choice = (first - domain.firsts)[source] + np.arange(domain.width)
    if memory := policy.memory:
        source = np.array([*memory.plain, *memory.angles, *memory.angles], int)
        kind = np.repeat([NUMBER, COSINE, SINE], [len(memory.plain), *[len(memory.angles)] * 2])
        least, greatest = least[source], greatest[source]
        choice = np.r_[choice[memory.plain], memory.radians, memory.radians]
    return {"source": source, "kind": kind, "least": least, "greatest": greatest, "choice": choice}


def _of_actions(policy: Policy) -> Arrays:
    domain = policy.actions.domain
    low, high = inner_bounds(domain.low, domain.high, np.float32)
    return {
        "low": low,
        "high": high,
        "fallback": acting.fallback(policy),
        "is_whole": domain.whole.astype(int),
        "is_fixed": domain.hot.astype(int),
        "first_of": domain.firsts,
        "count_of": np.where(domain.hot[domain.firsts], domain.counts, 0),
        "first_choice": first_numbers(policy.actions),
        "bandwidth": np.asarray(policy.expansion.bandwidth)[-domain.width :],
    }


def _slots(flags: np.ndarray) -> np.ndarray:
    """C has no empty arrays. So where no slot matters, the first stays, and adds nothing."""
    return np.flatnonzero(flags) if flags.any() else np.zeros(1, int)


def _of_matern(policy: Policy, kernel: Matern, table: np.ndarray) -> tuple[Arrays, dict[str, int]]:
    f, size, width = policy.expansion, len(kernel.offset), kernel.domain.width

    def split(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ψ's constant term does not move the maximum. Categories have no curvature."""
        slopes = terms[:, 1 : 1 + width]
        return slopes, 0 * slopes if kernel.domain.discrete else terms[:, -width:]

    slopes, curvatures = split((table[size:] * np.asarray(f.weights) * np.asarray(f.live)).T)
    slots, has_trend = (
        _slots(np.any(np.c_[slopes, curvatures] != 0, axis=1)),
        kernel.trend is not None,
    )
    trend = split(
        np.asarray(kernel.trend) if has_trend else np.zeros((size + 1, len(table) - size))
    )
    arrays = {
        "offset": np.asarray(kernel.offset),
        "transform": np.sqrt(3) * np.asarray(kernel.transform, float),
        "centers": np.sqrt(3) * table[:size, slots].T,
        "middle": kernel.middle,
        "slopes": slopes[slots],
        "base_slope": trend[0][-1],
        "base_curvature": trend[1][-1],
    }
    own = {"trend": trend[0][:-1]} if has_trend else {"curvatures": curvatures[slots]}
    return arrays | own, {"has_trend": int(has_trend)}


def _of_gaussian(policy: Policy) -> tuple[Arrays, dict[str, int]]:
    f, size, search = policy.expansion, policy.observations.domain.width, policy.search
    slots, grid = _slots(np.asarray(f.live)), np.asarray(search.grid)
    points = np.asarray(f.points)[slots]
    climbers = 1 if search.domain.width == 1 or not search.steps else min(CLIMBERS, len(grid))
    arrays = {
        "scale": 1 / np.asarray(f.bandwidth)[:size],
        "centers": points[:, :size],
        "atom_actions": points[:, size:],
        "weights": np.asarray(f.weights)[slots],
        "grid": grid,
    }
    return arrays, {"starts": len(grid), "climbers": climbers, "steps": search.steps}
