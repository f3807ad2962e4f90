"""A policy as one C99 file: its tables, then the code in this folder's ``.c`` files."""

import textwrap
from importlib import resources

import numpy as np

from kqjax.storage.export.tables import Tables

_HEAD = """\
/* A controller exported by kqjax. It needs only libm, allocates nothing, and keeps no state.
 *
 *     void kqjax_act(const float observation[{observations}], float action[{actions}]);
 *
 * To link several, compile each with its own -DKQJAX_ACT=name.
 *
{names}
 */
#include <math.h>

#ifndef KQJAX_ACT
#define KQJAX_ACT kqjax_act
#endif
"""


def content(tables: Tables) -> bytes:
    seen, done = tables.observations, tables.actions
    names = [
        f" * {vector}[{i}]: {_as_text(name)}"
        for vector, labels in tables.names.items()
        for i, name in enumerate(labels)
    ]
    sizes = {"inputs": seen.width, "codes": done.width, "outputs": done.dimension} | tables.sizes
    folder = resources.files(__package__)
    parts = [
        _HEAD.format(observations=seen.dimension, actions=done.dimension, names="\n".join(names)),
        f"enum {{ {', '.join(f'{name.upper()} = {n}' for name, n in sizes.items())} }};\n",
        *(_array(name, values) for name, values in tables.arrays.items()),
        *((folder / f"{name}.c").read_text(encoding="ascii") for name in (tables.kernel, "act")),
    ]
    return "\n".join(parts).encode("ascii")


def _as_text(name: str) -> str:
    """In quotes, with whatever could end a comment or a line written as its code point."""
    safe = (
        c if c.isascii() and c.isprintable() and c not in '*?\\"' else f"<U+{ord(c):04X}>"
        for c in name
    )
    return f'"{"".join(safe)}"'


def _array(name: str, values: np.ndarray) -> str:
    whole = values.dtype.kind == "i"

    def row(numbers: np.ndarray) -> str:
        return ", ".join(str(x) if whole else f"{np.float32(x):.8e}f" for x in numbers)

    rows = [row(values)] if values.ndim == 1 else [f"{{{row(x)}}}," for x in values]
    body = "\n".join(
        textwrap.fill(
            x, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
        )
        for x in rows
    )
    shape = "".join(f"[{n}]" for n in values.shape)
    return f"static const {'int' if whole else 'float'} {name}{shape} = {{\n{body}\n}};\n"
