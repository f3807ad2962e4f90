"""A policy as a file that runs without kqjax, chosen by its suffix."""

import os
import warnings
from pathlib import Path

import numpy as np

from kqjax.core.errors import InputError, TrainingWarning
from kqjax.policies.policy import Policy, without_a_blank_trend
from kqjax.storage import policy_file
from kqjax.storage.export import c_source, onnx_model
from kqjax.storage.export.footprint import footprint
from kqjax.storage.export.tables import tables_of
from kqjax.storage.files import write_atomically


def save_policy(policy: Policy, path: str | os.PathLike[str], *, name: str = "kqjax") -> None:
    """Write ``policy`` to ``path``, replacing any file there.

    ``.onnx`` gives an ONNX model, and ``.c`` a C99 file with a header beside it. Any other suffix
    gives the NumPy archive that ``load_policy`` reads.

    Args:
        name: what the C functions' and constants' names begin with.

    Raises:
        InputError: for a batch of policies, or one that the format cannot hold.
    """
    if np.ndim(policy.prior):
        raise InputError("this is a batch of policies: pick one")
    path, policy = Path(path).expanduser(), without_a_blank_trend(policy)
    if path.suffix.lower() != ".c":
        is_onnx = path.suffix.lower() == ".onnx"
        write_atomically(
            path, onnx_model.content(tables_of(policy)) if is_onnx else policy_file.content(policy)
        )
        return
    tables, header = tables_of(policy), path.with_suffix(".h")
    write_atomically(path, c_source.content(tables, name))
    if header.exists() and not header.read_bytes().startswith(c_source.BANNER.encode()):
        message = f"{header} is not one of kqjax's, so it was left alone, and no header was written"
        warnings.warn(message, TrainingWarning, stacklevel=2)
    else:
        write_atomically(header, c_source.header(tables, name))


def atoms_within(policy: Policy, most_bytes: int) -> int:
    """The most atoms with which ``policy``, as C, takes no more flash than ``most_bytes``."""
    tables = tables_of(policy)
    needs = footprint(tables)
    if needs.flash <= most_bytes:
        return policy.order
    by_atom = ("centers", "slopes", "curvatures", "atom_actions", "weights")
    each = 4 * sum(tables.arrays[name][0].size for name in by_atom if name in tables.arrays)
    fixed = needs.flash - each * tables.sizes["atoms"]
    if most_bytes < fixed + each:
        raise InputError(f"no controller fits in {most_bytes} bytes: the least is {fixed + each}")
    return (most_bytes - fixed) // each
