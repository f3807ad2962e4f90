"""A finished or saved run."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from kqjax.config.config import Config
from kqjax.config.configure import from_settings
from kqjax.core.errors import InputError
from kqjax.envs.spaces import outline
from kqjax.envs.task import Task
from kqjax.policies.checking import with_trial
from kqjax.policies.policy import Policy
from kqjax.runs import rollouts, summary
from kqjax.storage import fit_folder, policy_file
from kqjax.storage.checkpoint import POLICY, Record
from kqjax.storage.fit_folder import FitFolder
from kqjax.storage.folder import COLUMNS, Folder


class Run:
    """The results of ``train``, ``sweep``, ``resume`` or ``load_run``.

    Its jobs are numbered from 0. In a sweep, each point of the grid has all its seeds in a row.
    """

    def __init__(self, record: Record, config: Config | None = None) -> None:
        policies = {name: x for name, x in record.state.items() if name.startswith(POLICY)}
        self._record = dataclasses.replace(record, state=policies)  # without the buffers
        self._config = config

    def __len__(self) -> int:
        return len(self._record.jobs)

    def __repr__(self) -> str:
        env, rule = self._record.settings["env"], self._record.settings["rule"]
        first = f"Run({env}, {rule}, {len(self)} job(s), step {self._record.step})"
        return "\n".join([first, *(f"advice: {x}" for x in summary.advice(self._record))])

    @property
    def config(self) -> Config:
        """The settings. For a loaded run, this makes the environment."""
        if self._config is None:
            self._config = saved_config(self._record)
        return self._config

    @property
    def metrics(self) -> dict[str, np.ndarray]:
        """The columns of metrics.csv, each as an array [job, evaluation]."""
        nothing = np.zeros((len(self), 0))
        return {name: self._record.metrics.get(name, nothing) for name in COLUMNS}

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return summary.summarize(self._record)

    @property
    def ranking(self) -> list[dict[str, Any]]:
        """The grid's points, best first: settings, iqm, interval, stopped and indices."""
        return summary.ranking(self._record)

    def policy(self, index: int = 0) -> Policy:
        """The last policy of job ``index``."""
        if not isinstance(index, int | np.integer) or not -len(self) <= index < len(self):
            raise InputError(
                f"the run has {len(self)} job(s), so index must be from 0 to "
                f"{len(self) - 1}, not {index}"
            )
        if not self._record.state:
            raise InputError("the run was stopped before it saved a policy. Resume it first")
        return with_trial(self._record.policy(index), rollouts.trial(lambda: self.config))


def describe_spaces(task: Task) -> dict[str, Any]:
    parts = {"observations": task.observations, "actions": task.actions, "memory": task.memory}
    return {name: part.describe() for name, part in parts.items() if part}


def saved_config(record: Record, env: Any = None, **overrides: Any) -> Config:
    """The config of a saved run, with ``env`` in place of the environment that it names."""
    settings = record.settings | overrides
    config = from_settings(settings if env is None else settings | {"env": env})
    ours, theirs = (
        (outline(seen), outline(done), done.domain.least, done.domain.greatest)
        for seen, done in (
            (config.task.observations, config.task.actions),
            (record.space("observations"), record.space("actions")),
        )
    )
    if ours != theirs:
        raise InputError(
            f"{config.task.name} does not have the spaces that this run was trained with"
        )
    return config


def load_run(path: str | os.PathLike[str]) -> Run:
    """Open a run folder. Its environment is not needed.

    Returns:
        The ``Run`` as of its last checkpoint.

    Raises:
        InputError: if ``path`` holds no run, a damaged one, or one of a newer format.
    """
    return Run(Folder(path).load())


def load_policy(path: str | os.PathLike[str], index: int = 0) -> Policy:
    """The policy of job ``index`` in a run folder, or the one in a fit's folder or a file.

    Returns:
        A ``Policy``, which needs no environment.

    Raises:
        InputError: if ``path`` holds no policy or a damaged one, or there is no such job.
    """
    path = Path(path).expanduser()
    if FitFolder(path).exists():
        path /= fit_folder.POLICY
    elif not path.is_file():
        return load_run(path).policy(index)
    if index != 0:
        raise InputError(f"{path} holds one policy, so index must be 0")
    return policy_file.read(path)
