"""Compiled programs in the user's cache folder.

JAX's own store has no checksum where zstd is installed, never replaces a damaged entry, and stops
writing if one of its files is lost. So JAX's cache is given the store below in its place.
"""

import contextlib
import hashlib
import os
import platform
import re
import secrets
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

_MOST_BYTES = 512 * 2**20  # past it, the programs that were used longest ago go
_DIGEST = hashlib.sha256().digest_size


class Store:
    """Bytes by key, a file each, behind a checksum. A damaged entry is just absent."""

    in_use: "Store | None" = None  # by JAX

    def __init__(self, folder: Path, most_bytes: int = _MOST_BYTES) -> None:
        self._path, self._most_bytes = folder, most_bytes  # JAX reads `_path`

    @property
    def folder(self) -> Path:
        return self._path

    def get(self, key: str) -> bytes | None:
        try:
            content = (self.folder / key).read_bytes()
        except OSError:
            return None
        if content[:_DIGEST] != _checksum(key, content[_DIGEST:]):
            return None
        with contextlib.suppress(OSError):
            os.utime(self.folder / key)
        return content[_DIGEST:]

    def put(self, key: str, value: bytes) -> None:
        partial = self.folder / f".{secrets.token_hex(8)}"  # other processes write here too
        with contextlib.suppress(OSError):
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            partial.write_bytes(_checksum(key, value) + value)
            partial.replace(self.folder / key)
        with contextlib.suppress(OSError):
            partial.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self._evict()

    def _evict(self) -> None:
        files = [(x.stat(), x) for x in self.folder.iterdir() if x.is_file()]
        total = 0
        for status, path in sorted(files, key=lambda pair: -pair[0].st_mtime):
            total += status.st_size
            if total > self._most_bytes:
                path.unlink(missing_ok=True)


def _checksum(key: str, value: bytes) -> bytes:
    return hashlib.sha256(key.encode() + value).digest()


def keep_compiled_programs() -> Path | None:
    """Turn the cache on, and give its folder, unless the user has turned it off or chosen one."""
    if Store.in_use:
        return Store.in_use.folder
    if os.environ.get("KQJAX_CACHE") == "0" or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return None
    chosen = os.environ.get("XDG_CACHE_HOME", "")
    base = (
        Path(chosen) / "kqjax" if os.path.isabs(chosen) else platformdirs.user_cache_path("kqjax")
    )
    folder = base / _processor()
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return use_folder(folder) if os.access(folder, os.W_OK) else None


def use_folder(folder: Path) -> Path | None:
    """Have JAX keep its programs in a ``Store`` there. If it cannot be told to, nothing is kept."""
    from jax._src import compilation_cache  # it has no public way to take another store

    if not hasattr(compilation_cache, "get_file_cache"):
        return None
    store, usual = Store(folder), compilation_cache.get_file_cache

    def chosen(path: str) -> Any:
        return (store, path) if path == str(folder) else usual(path)

    compilation_cache.get_file_cache = chosen
    Store.in_use = store
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    # JAX compiles anew whatever it cannot load, so that is nothing to tell of.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    return folder


def _processor() -> str:
    """Machines that share a home folder must not run each other's machine code."""
    features = [platform.processor()]
    with contextlib.suppress(OSError):
        features = re.findall(
            r"(?:flags|Features)\s*: (.*)", Path("/proc/cpuinfo").read_text("latin-1")
        )[:1]
    return f"{platform.machine()}-{hashlib.sha256(str(features).encode()).hexdigest()[:8]}"
