"""Running a function of references as a GPU's program, and what it can do with a seed's slots."""

import importlib.util
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.rkhs.expansion import KernelExpansion
from kqjax.rkhs.kernels import Gaussian

T = TypeVar("T")
_MOST_SLOTS, _MOST_WARPS = 4096, 16  # of a program, in whose registers some rows of R must fit


def is_at_hand() -> bool:
    """Whether the default device is one that Pallas's Triton backend supports, if JAX has it."""
    return (
        "nvidia" in jax.devices()[0].device_kind.lower()
        and float(jax.devices()[0].compute_capability) >= 8
        and importlib.util.find_spec("jax.experimental.pallas.triton") is not None
    )


def serves(f: KernelExpansion) -> bool:
    return type(f.kernel) is Gaussian and f.capacity <= _MOST_SLOTS


def if_on_a_gpu(own: Callable[[], T], plain: Callable[[], T]) -> T:
    """A process that has a GPU may still compute on its CPU."""
    return lax.platform_dependent(cuda=own, default=plain) if is_at_hand() else plain()


def padded(size: int) -> int:
    """Triton's arrays have a power of two of entries."""
    return 1 << (size - 1).bit_length()


class Slots:
    """A seed's vectors, with an entry for each slot and zeros beyond."""

    def __init__(self, capacity: int) -> None:
        from jax.experimental.pallas import triton  # which takes a while to import

        self._triton = triton
        self.capacity, self.index = capacity, jnp.arange(padded(capacity), dtype=jnp.int32)
        self.exist = self.index < capacity

    def load(self, ref: Any, *row: Any, where: Any = True) -> Array:
        """A vector, a ``row`` of a matrix, or a tile for a column of row numbers."""
        part, mask = self._part(ref, row, where)
        return self._triton.load(part, mask=mask, other=jnp.zeros(mask.shape, ref.dtype))

    def store(self, x: Array, ref: Any, *row: Any, where: Any = True) -> None:
        part, mask = self._part(ref, row, where)
        self._triton.store(part, x, mask=mask)

    def _part(self, ref: Any, row: tuple, where: Any) -> tuple[Any, Array]:
        mask = self.exist & where
        return ref.at[(*row, jnp.broadcast_to(self.index, mask.shape))], mask

    def barrier(self) -> None:
        """What any thread of the program has stored, the others may load from here on."""
        if is_at_hand():
            self._triton.debug_barrier()

    def first(self, flags: Array) -> Array:
        """The lowest slot whose flag is set, or else the capacity."""
        return jnp.min(jnp.where(flags, self.index, self.capacity))

    def extent(self, flags: Array) -> Array:
        """The number of slots up to the last whose flag is set."""
        return jnp.max(jnp.where(flags, self.index + 1, 0))

    def at(self, x: Array, slot: Array) -> Array:
        return jnp.sum(jnp.where(self.index == slot, x, 0))


def gaussian(x: Sequence[Array], centers: Sequence[Array], scales: Sequence[Array]) -> Array:
    """``Gaussian.factor``, with the coordinates in lists, and one over each bandwidth."""
    squares = [((a - c) * scale) ** 2 for a, c, scale in zip(x, centers, scales, strict=True)]
    return jnp.exp(-0.5 * sum(squares[1:], squares[0]))


def run(
    program: Callable[..., None],
    capacity: int,
    a_warp: int,
    read: Any,
    written: Any,
    in_place: bool,
) -> Any:
    """``written``, after ``program(slots, read, written)`` on references to those pytrees.

    It gets a warp for each ``a_warp`` slots. With no GPU, it is interpreted.
    Small vectors are best given as lists of numbers, which XLA need not gather and lay out.
    """
    from jax.experimental import pallas
    from jax.experimental.pallas import triton

    warps = min(max(padded(capacity) // a_warp, 1), _MOST_WARPS)
    first, count = (len(jax.tree.leaves(x)) for x in (read, written))
    return pallas.pallas_call(
        lambda read, *rest: program(Slots(capacity), read, rest[-1]),
        [jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), written)],
        input_output_aliases={first + i: i for i in range(count * in_place)},
        compiler_params=triton.CompilerParams(num_warps=warps, num_stages=1),
        interpret=not is_at_hand(),
    )(read, *[written] * in_place)[0]
