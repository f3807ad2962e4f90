"""A policy as a file that runs without kqjax, chosen by its suffix."""

import os
from pathlib import Path

import numpy as np

from kqjax.core.errors import InputError
from kqjax.policies.policy import Policy
from kqjax.storage import policy_file
from kqjax.storage.export import c_source, onnx_model
from kqjax.storage.export.tables import tables_of
from kqjax.storage.files import write_atomically


def save_policy(policy: Policy, path: str | os.PathLike[str]) -> None:
    """Write ``policy`` to ``path``, replacing any file there.

    ``.onnx`` gives an ONNX model and ``.c`` a C99 file. Any other suffix gives the NumPy archive
    that ``load_policy`` reads.
    """
    if np.ndim(policy.prior):
        raise InputError("this is a batch of policies: pick one")
    path = Path(path).expanduser()
    write = {".onnx": onnx_model.content, ".c": c_source.content}.get(path.suffix.lower())
    write_atomically(path, write(tables_of(policy)) if write else policy_file.content(policy))
