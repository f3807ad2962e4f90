"""The folder that ``fit`` writes: a policy file, and how it was made."""

import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from kqjax.core.errors import InputError
from kqjax.core.text import read_text
from kqjax.policies.policy import Policy
from kqjax.storage import policy_file
from kqjax.storage.files import check_format, make_folder, write_atomically
from kqjax.storage.folder import CHECKPOINT, FIT

FORMAT = 3
POLICY, SEGMENTS = "policy.npz", "held-out.npz"


def objection_to(outcome: str) -> str:
    """To putting a controller with this verdict on a plant."""
    said = {"worse": "its verdict is worse than its logger", "unknown": "its log gave no verdict"}
    return said.get(outcome, "")


class FitFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()

    def exists(self) -> bool:
        return (self.path / FIT).is_file() and not (self.path / CHECKPOINT).exists()

    def refuse_if_taken(self, overwrite: bool) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file, not a folder")
        if (self.path / CHECKPOINT).exists():
            raise InputError(f"{self.path} holds a training run. Choose another folder")
        for name in () if overwrite else (FIT, POLICY):
            if (self.path / name).exists():
                raise InputError(
                    f"{self.path} already holds {name}. Choose another folder, or ask to overwrite"
                )

    def save(self, policy: Policy, report: dict[str, Any], segments: Any = None) -> None:
        make_folder(self.path)
        write_atomically(self.path / POLICY, policy_file.content(policy))
        (self.path / SEGMENTS).unlink(missing_ok=True)  # an overwritten fit's
        if segments:
            np.savez_compressed(archive := io.BytesIO(), **segments)
            write_atomically(self.path / SEGMENTS, archive.getvalue())
        text = json.dumps({"format": FORMAT} | report, indent=1) + "\n"
        write_atomically(self.path / FIT, text.encode())

    def policy(self) -> Policy:
        """A fit of an earlier release kept its verdict only in the report, if it had one."""
        policy, report = policy_file.read(self.path / POLICY), self.report()
        objection = objection_to(report.get("verdict", {}).get("outcome", "unknown"))
        return policy.replace(provenance=policy.provenance._replace(objection=objection))

    def has_segments(self) -> bool:
        return (self.path / SEGMENTS).is_file()

    def segments(self) -> dict[str, np.ndarray]:
        if not self.has_segments():
            raise InputError(f"{self.path} holds no fit with held-out segments. Fit the log again")
        try:
            with open(self.path / SEGMENTS, "rb") as stream, np.load(stream) as file:
                return dict(file)
        except Exception as error:  # zipfile, zlib and NumPy each have their own
            raise InputError(f"{self.path / SEGMENTS} is damaged") from error

    def report(self) -> dict[str, Any]:
        try:
            report = dict(json.loads(read_text(self.path / FIT)))
        except (ValueError, TypeError) as error:
            raise InputError(f"{self.path / FIT} is damaged: {error}") from error
        check_format(self.path / FIT, report.get("format"), FORMAT)
        return report
