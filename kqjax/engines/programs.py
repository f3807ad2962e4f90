"""Whole compiled programs on disk, found by what they were made from, so that nothing is traced.

JAX's own cache knows a program by its lowered text, and getting that takes most of a warm start.
A key made of files and settings cannot see code that was changed in memory. So this is only for
a process that runs none of the user's code: the command line, on one of gymnax's own tasks.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import secrets
import sys
import zlib
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from kqjax.engines.cache import Store, keep_compiled_programs
from kqjax.envs.task import DeviceTask

_MOST_BYTES = 64 * 2**20  # a program takes a few hundred kB
_PACKAGES = ("kqjax", "gymnax")
_LIBRARIES = ("jax", "jaxlib", "flax", "numpy", "scipy")


class Named(NamedTuple):
    """A jitted function ``(plans, state, ...) -> (state, arrays)``."""

    name: str  # which tells it from all others that take the same arguments
    lower: Callable[..., Any]


class Shelf:
    """For the CPUs of one process."""

    folder: Path | None = None  # where there is none, nothing is kept

    def __init__(self, folder: Path, task: DeviceTask, devices: list[Any]) -> None:
        self._store, self._devices = Store(folder, _MOST_BYTES), devices
        self._origin = [task.description, devices, os.environ.get("XLA_FLAGS"), jax.config.values]
        # What JAX has loaded from its own cache, it saves without the machine code. So functions
        # must be jitted under this name, which that cache has never seen.
        self.alias = f"fresh_{secrets.token_hex(8)}"

    @classmethod
    def of(cls, task: DeviceTask, devices: list[Any]) -> "Shelf | None":
        named = task.given is None and ":" not in task.name
        local = devices[0].platform == "cpu" and jax.process_count() == 1
        return cls(cls.folder, task, devices) if cls.folder and named and local else None

    def compiler(self, function: Named, args: tuple) -> Callable[[], Any]:
        """Like ``function.lower(*args).compile``."""
        leaves, layout = jax.tree.flatten(args)
        key = [_sources(), self._origin, function.name, layout, [jax.typeof(x) for x in leaves]]
        text = re.sub(r" at 0x\w+", "", repr(key))
        name = hashlib.sha256(text.encode(errors="replace")).hexdigest()
        if kept := self._store.get(name):
            return lambda: self._load(kept, args) or self._compile(name, function.lower(*args))
        return functools.partial(self._compile, name, function.lower(*args))

    def _load(self, kept: bytes, args: tuple) -> Any:
        """None, if JAX cannot."""
        try:
            program, rest = pickle.loads(zlib.decompress(kept))
            outputs = jax.tree.structure((args[1], rest))
            # JAX links LAPACK in when it lowers a factorization, and not when it loads one.
            jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), jnp.float32))
            loaded = serialize_executable.deserialize_and_load(
                program, jax.tree.structure((args, {})), outputs, execution_devices=self._devices
            )
        except Exception:
            return None
        return loaded

    def _compile(self, name: str, lowered: Any) -> Any:
        compiled = lowered.compile()
        with contextlib.suppress(Exception):  # a failure to keep it costs only time
            program, _, outputs = serialize_executable.serialize(compiled)
            rest = outputs.unflatten(range(outputs.num_leaves))[1]
            self._store.put(name, zlib.compress(pickle.dumps((program, rest)), 1))
        return compiled


def keep_whole_programs() -> None:
    """Turn on JAX's cache, and beside it this one."""
    if folder := keep_compiled_programs():
        Shelf.folder = folder / "programs"


@functools.cache
def _sources() -> list[Any]:
    roots = [Path(sys.modules[name].__path__[0]) for name in _PACKAGES]
    files = [path for root in roots for path in sorted(root.rglob("*.py"))]
    digest = hashlib.sha256(b"\0".join(path.read_bytes() for path in files)).hexdigest()
    return [digest, sys.version, *map(metadata.version, _LIBRARIES)]
