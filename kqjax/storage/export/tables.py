"""The numbers that an exported controller needs, as plain arrays."""

import dataclasses

import jax
import numpy as np

from kqjax.core.errors import InputError
from kqjax.envs.spaces import first_numbers, inner_bounds
from kqjax.policies import acting, integral
from kqjax.policies.actor import Actor
from kqjax.policies.greedy_q import GreedyQ
from kqjax.policies.policy import Policy
from kqjax.rkhs.domain import Domain
from kqjax.rkhs.kernels import KERNELS
from kqjax.rkhs.kernels.matern import Matern
from kqjax.rkhs.maximize import CLIMBERS

NUMBER, CHOICE, COSINE, SINE = range(4)  # what an input is of its reading
Arrays = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Tables:
    """A controller takes and gives flat vectors, in which a discrete value is its own number."""

    law: str  # the name of its C file: a kernel of Q, or "actor"
    actions: Domain
    names: dict[str, list[str]]
    sizes: dict[str, int]
    arrays: Arrays
    sample_time: float | None


def tables_of(policy: Policy) -> Tables:
    domain, memory, prepared = policy.actions.domain, policy.memory, acting.prepare(policy)
    arrays = _of_readings(policy, prepared) | _of_actions(policy)
    if isinstance(policy, Actor):
        law, (own, sizes) = "actor", _of_actor(policy)
    else:
        assert isinstance(policy, GreedyQ)
        law = KERNELS.name(type(policy.expansion.kernel))
        if law not in KERNELS:
            raise InputError(f"the {law} kernel can be saved only as .npz")
        own, sizes = (_of_matern if law == "matern" else _of_gaussian)(policy)
        own["bandwidth"] = np.asarray(policy.expansion.bandwidth)[-domain.width :]
    arrays |= own
    sizes |= {
        "sensed": len(arrays["source"]),
        "inputs": policy.observations.domain.width,
        "codes": domain.width,
        "outputs": domain.dimension,
        "atoms": len(own["centers"]),
        "has_angles": int(bool(memory and memory.angles)),
        "memory": len(acting.at_rest(policy)),
        "loops": integral.count(policy.loops),
    }
    if policy.loops:
        arrays |= {f"loop_{name}": np.asarray(x) for name, x in vars(policy.loops).items()}
    if memory and sizes["memory"]:
        sizes |= {"changes": memory.changes, "hold": memory.hold}
        arrays["rest"] = memory.rest
    with np.errstate(over="ignore"):
        if not all(np.isfinite(x.astype(np.float32)).all() for x in arrays.values()):
            raise InputError("the policy holds NaN, infinity, or a number too large for float32")
    names = {
        "observation": policy.readings.labels("observation"),
        "action": policy.actions.labels("action"),
    }
    return Tables(law, domain, names, sizes, arrays, policy.provenance.sample_time)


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
    }


def _slots(flags: np.ndarray) -> np.ndarray:
    """C has no empty arrays. So where no slot matters, the first stays, and adds nothing."""
    return np.flatnonzero(flags) if flags.any() else np.zeros(1, int)


def _of_actor(policy: Actor) -> tuple[Arrays, dict[str, int]]:
    """Only the heads that have atoms, with those atoms in a row."""
    f = jax.tree.map(np.asarray, policy.network)
    live = np.asarray(f.live) | (not f.live.any()) & (np.indices(f.live.shape).sum(0) == 0)
    heads, (middle, half) = live.any(axis=1), policy.actions.domain.unit_scale
    arrays = {
        "offset": f.origin,
        "projections": f.projections[heads].reshape(-1, len(f.origin)),
        "head_ends": np.cumsum(live.sum(axis=1))[heads],
        "centers": f.centers.mT[live],
        "weights": f.weights[live],
        "slopes": f.slopes,
        "bias": f.bias,
        "middle": middle,
        "half": half,
    }
    flags = {"is_matern": int(f.profile == "matern"), "is_squashed": int(policy.is_squashed)}
    return arrays, flags | {"heads": int(heads.sum()), "dimensions": f.centers.shape[1]}


def _of_matern(policy: GreedyQ) -> tuple[Arrays, dict[str, int]]:
    """ψ's constant term does not move the maximum. Categories have no curvature."""
    f, size, domain = policy.expansion, policy.observations.domain.width, policy.actions.domain
    table = np.asarray(policy.table(), float)
    terms = (table[size:] * np.asarray(f.weights) * np.asarray(f.live)).T
    slopes, slots = terms[:, 1 : 1 + domain.width], _slots(np.asarray(f.live))
    assert isinstance(f.kernel, Matern)
    arrays = {
        "offset": np.asarray(f.kernel.offset),
        "transform": np.sqrt(3) * policy.transform(),
        "centers": np.sqrt(3) * table[:size, slots].T,
        "middle": f.kernel.middle,
        "slopes": slopes[slots],
        "curvatures": (0 * slopes if domain.discrete else terms[:, -domain.width :])[slots],
    }
    return arrays, {}


def _of_gaussian(policy: GreedyQ) -> tuple[Arrays, dict[str, int]]:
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
