"""A policy as a file that runs without kqjax, chosen by its suffix."""

import os
import warnings
from pathlib import Path

import numpy as np

from kqjax.core.errors import InputError, TrainingWarning
from kqjax.policies.policy import Policy
from kqjax.storage import policy_file
from kqjax.storage.export import c_source, onnx_model
from kqjax.storage.export.footprint import footprint
from kqjax.storage.export.tables import tables_of
from kqjax.storage.files import write_atomically


def save_policy(
    policy: Policy, path: str | os.PathLike[str], *, name: str = "kqjax", force: bool = False
) -> None:
    """Write ``policy`` to ``path``, replacing any file there.

    ``.onnx`` gives an ONNX model, and ``.c`` a C99 file with a header beside it. Any other suffix
    gives the NumPy archive that ``load_policy`` reads.

    Args:
        name: what the C functions' and constants' names begin with.
        force: export C or ONNX even if the policy's verdict or its run speaks against it.

    Raises:
        InputError: for a batch of policies, or one that the format cannot hold. For C and ONNX,
            also if it has such a verdict, or if no safe action for a faulty reading is known.
    """
    if np.ndim(policy.prior):
        raise InputError("this is a batch of policies: pick one")
    path = Path(path).expanduser()
    if path.suffix.lower() in (".c", ".onnx"):
        _refuse_if_unsafe(policy, force)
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


def _refuse_if_unsafe(policy: Policy, force: bool) -> None:
    if policy.provenance.objection and not force:
        raise InputError(
            f"this controller may do harm: {policy.provenance.objection}. To export it all the "
            "same, pass --force, or force=True"
        )
    domain = policy.actions.domain
    is_off_at_zero = ((domain.low == 0) | (domain.high == 0)) & ~domain.hot
    if policy.guard.fallback is None and not is_off_at_zero.all():
        raise InputError(
            "say which action is safe when a reading is faulty: zero may be half power here. Pass "
            "--fallback V, or export policy.guarded(fallback=...)"
        )


def atoms_within(policy: Policy, most_bytes: int) -> int:
    """The most atoms with which ``policy``, as C, takes no more flash than ``most_bytes``."""
    tables = tables_of(policy)
    needs = footprint(tables)
    if needs.flash <= most_bytes:
        return policy.order
    by_atom = ["centers", "curvatures", "atom_actions", "weights"]
    by_atom += ["slopes"] * (tables.law == "matern")
    each = 4 * sum(tables.arrays[name][0].size for name in by_atom if name in tables.arrays)
    fixed = needs.flash - each * tables.sizes["atoms"]
    if most_bytes < fixed + each:
        raise InputError(f"no controller fits in {most_bytes} bytes: the least is {fixed + each}")
    return (most_bytes - fixed) // each
