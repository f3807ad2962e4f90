"""``Kernel.best`` as one program, for one real action."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from kqjax.rkhs.domain import REAL
from kqjax.rkhs.expansion import KernelExpansion
from kqjax.rkhs.gpu import program
from kqjax.rkhs.gpu.program import Slots
from kqjax.rkhs.maximize import Search, climb

_SLOTS_A_WARP = 256


def serves(f: KernelExpansion, search: Search) -> bool:
    return search.domain.kinds == REAL and program.serves(f)


def best(f: KernelExpansion, s: Array, search: Search, starts: Array | None) -> tuple[Array, Array]:
    """The a that maximizes f(s, a), and that value."""
    read = f.bandwidth, f.centers, f.weights, list(s), search.grid if starts is None else starts
    kernel, like = functools.partial(_search, search), [f.weights[0]] * 2
    a, value = program.run(kernel, f.capacity, _SLOTS_A_WARP, read, like, in_place=False)
    return a[None], value


def _search(search: Search, slots: Slots, read: Any, found: Any) -> None:
    bandwidth, centers, weights, s, starts = read
    size = len(s)
    *states, actions = (slots.load(centers, j) for j in range(size + 1))
    *scales, scale = (1 / bandwidth[j] for j in range(size + 1))
    amplitudes = slots.load(weights) * program.gaussian([x[...] for x in s], states, scales)

    def derivatives(a: Array) -> tuple[Array, Array, Array]:
        z = (actions - a) * scale
        terms = amplitudes * jnp.exp(-0.5 * z**2)
        return jnp.sum(terms), jnp.sum(z * terms), jnp.sum((z**2 - 1) * terms)

    def better(i: Array, leader: tuple[Array, Array]) -> tuple[Array, Array]:
        score = derivatives(a := starts[i, 0])[0]
        return jnp.where(score > leader[1], a, leader[0]), jnp.maximum(score, leader[1])

    none = starts[0, 0], jnp.full((), -jnp.inf, weights.dtype)
    start, _ = lax.fori_loop(jnp.int32(0), jnp.int32(starts.shape[0]), better, none)
    limits = float(search.domain.low[0]), float(search.domain.high[0])
    found[0][...], found[1][...] = climb(derivatives, bandwidth[size], start, *limits, search.steps)
