"""Calling a compiled function with only the arrays that it reads, for only those that it changes.

A seed's state has some 150 arrays, and one step changes about 20. Handing the others in and out
would cost several times what the step itself does.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp


class Compiler(Protocol):
    def compiling(self) -> AbstractContextManager[None]: ...

    def compiled(self, function: Any, capacity: int, *args: Any) -> Callable[..., Any]: ...


class _Layout(NamedTuple):
    function: Callable[..., tuple[Any, Any]]
    tree: Any  # of the state and the fixed arguments
    types: tuple[jax.ShapeDtypeStruct, ...]  # of its leaves
    changed: tuple[int, ...]
    read: tuple[int, ...]  # beside those


class FlatCalls:
    """Repeats ``state, result = function(state, fixed, last)``, each time in the state's place."""

    def __init__(
        self, clock: Compiler, size: int, function: Any, state: Any, fixed: Any, last: Any
    ) -> None:
        """``last`` is an example, and ``size`` tells the shapes apart for ``clock``."""
        self._leaves, tree = jax.tree.flatten((state, fixed))
        with clock.compiling():
            layout = _layout(function, tree, tuple(map(_type, self._leaves)), _type(last))
        self._layout = layout
        self._changed, self._read = ([self._leaves[i] for i in x] for x in layout[-2:])
        self._call = clock.compiled(_flat, size, layout, self._changed, self._read, last)

    def __call__(self, last: Any) -> Any:
        self._changed, result = self._call(self._changed, self._read, last)
        return result

    @property
    def state(self) -> Any:
        for index, leaf in zip(self._layout.changed, self._changed, strict=True):
            self._leaves[index] = leaf
        return jax.tree.unflatten(self._layout.tree, self._leaves)[0]


def _type(x: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=getattr(x, "weak_type", False))


@functools.lru_cache(maxsize=16)
def _layout(function: Any, tree: Any, types: tuple, last: jax.ShapeDtypeStruct) -> _Layout:
    def whole(leaves: tuple, last: Any) -> tuple:
        return function(*jax.tree.unflatten(tree, leaves), last)

    traced, (state, _) = jax.make_jaxpr(whole, return_shape=True)(types, last)
    before, after = traced.jaxpr.invars, traced.jaxpr.outvars
    changed = [i for i in range(len(jax.tree.leaves(state))) if after[i] is not before[i]]
    used = {id(x) for step in traced.eqns for x in step.invars}
    used |= {id(x) for i, x in enumerate(after) if i in changed or i >= len(jax.tree.leaves(state))}
    read = [i for i in range(len(types)) if id(before[i]) in used and i not in changed]
    return _Layout(function, tree, types, tuple(changed), tuple(read))


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def _flat(layout: _Layout, changed: list, read: list, last: Any) -> tuple[list, Any]:
    given = dict(zip(layout.changed + layout.read, changed + read, strict=True))
    leaves = [given[i] if i in given else jnp.zeros_like(x) for i, x in enumerate(layout.types)]
    state, result = layout.function(*jax.tree.unflatten(layout.tree, leaves), last)
    leaves = jax.tree.leaves(state)
    return [leaves[i] for i in layout.changed], result
