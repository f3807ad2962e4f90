"""A finished or saved run."""

import dataclasses
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kqjax.config.config import Config
from kqjax.config.configure import from_settings
from kqjax.core.errors import InputError
from kqjax.envs.spaces import outline
from kqjax.policies.checking import with_trial
from kqjax.policies.policy import Policy, Provenance
from kqjax.runs import jobs, rollouts
from kqjax.runs.report import summary
from kqjax.storage import policy_file
from kqjax.storage.checkpoint import POLICY, Record
from kqjax.storage.fit_folder import FitFolder
from kqjax.storage.folder import COLUMNS, METRICS, SUMMARY, Folder
from kqjax.storage.parts import Parts

if TYPE_CHECKING:
    import pandas as pd


class Run:
    """The results of ``train``, ``sweep``, ``resume`` or ``load_run``.

    Its jobs are numbered from 0. In a sweep, each point of the grid has all its seeds in a row.
    """

    def __init__(self, parts: Parts, configs: list[Config] | None = None) -> None:
        def light(record: Record) -> Record:  # without the buffers
            policies = {name: x for name, x in record.state.items() if name.startswith(POLICY)}
            return dataclasses.replace(record, state=policies)

        self._parts = dataclasses.replace(parts, records=list(map(light, parts.records)))
        self._configs = dict(zip(map(id, self._parts.records), configs or (), strict=False))

    def __len__(self) -> int:
        return len(self._parts.jobs)

    def __repr__(self) -> str:
        found = self.summary
        first = f"Run({found['env']}, {found['rule']}, {len(self)} job(s), step {found['step']})"
        said = [found["choice"]] * bool(found["choice"])
        return "\n".join([first, *said, *(f"advice: {x}" for x in found["advice"])])

    @property
    def config(self) -> Config:
        """The settings, at a sweep's first point. For a loaded run, this makes the environment."""
        return self._config(self._parts.records[0])

    def config_of(self, index: int) -> Config:
        """The settings of job ``index``, with its point of the grid."""
        record, job = self._job(index)
        return jobs.config_of(self._config(record), record, job)

    @property
    def metrics(self) -> dict[str, np.ndarray]:
        """The columns of metrics.csv, each as an array [job, evaluation].

        Where a sweep's programs have different numbers of evaluations, the rest is NaN.
        """
        return {name: self._metric(name) for name in COLUMNS}

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return summary.summarize(self._parts)

    @property
    def ranking(self) -> list[dict[str, Any]]:
        """The grid's points, best first: settings, iqm, interval, stopped and indices."""
        return summary.ranking(self._parts)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each job and evaluation: its ``index``, the metrics, and the grid's settings.

        ``seconds`` is the time that its program had trained for, with all its jobs together, and
        without compilation and evaluation.
        """
        import pandas as pd  # slow to import

        columns = {name: self._metric(name) for name in (*COLUMNS, "seconds")}
        index = np.repeat(np.arange(len(self)), columns["step"].shape[1])
        frame = pd.DataFrame({"index": index} | {name: x.ravel() for name, x in columns.items()})
        for name in self._parts.grid:
            values = (record.jobs[job][0][name] for record, job in self._parts.jobs)
            cells = pd.Series([tuple(x) if isinstance(x, list) else x for x in values])
            frame[name] = cells.to_numpy()[index]
        whole = dict.fromkeys(("seed", "step", "model_order", "overflows"), int)
        return frame.dropna(subset="step").astype(whole).reset_index(drop=True)

    def policy(self, index: int = 0) -> Policy:
        """The last policy of job ``index``."""
        record, job = self._job(index)
        if not record.state:
            raise InputError("the run was stopped before it saved a policy. Resume it first")
        policy = record.policy(job)
        made = Provenance(record.sample_time, summary.objection(record, job))
        policy = policy.replace(provenance=made)
        return with_trial(policy, rollouts.trial(lambda: self.config_of(index)))

    def views(self) -> dict[str, str]:
        """Internal: the files that show a sweep of several programs whole."""
        table = self.to_frame()[[*COLUMNS, *self._parts.grid]].to_csv(index=False, na_rep="nan")
        return {METRICS: table, SUMMARY: json.dumps(self.summary, indent=1) + "\n"}

    def _job(self, index: int) -> tuple[Record, int]:
        if not isinstance(index, int | np.integer) or not -len(self) <= index < len(self):
            raise InputError(
                f"the run has {len(self)} job(s), so index must be from 0 to "
                f"{len(self) - 1}, not {index}"
            )
        return self._parts.jobs[index]

    def _config(self, record: Record) -> Config:
        if id(record) not in self._configs:
            self._configs[id(record)] = saved_config(record)
        return self._configs[id(record)]

    def _metric(self, name: str) -> np.ndarray:
        rows = [x.metrics[name][job] if x.metrics else np.zeros(0) for x, job in self._parts.jobs]
        most = max(map(len, rows))
        return np.stack(
            [x if len(x) == most else np.r_[x, [np.nan] * (most - len(x))] for x in rows]
        )


def saved_config(record: Record, env: Any = None, **overrides: Any) -> Config:
    """The config of a saved run, with ``env`` in place of the environment that it names."""
    settings = record.settings | overrides
    config = from_settings(
        settings if env is None else settings | {"env": env}, None, record.chosen
    )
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
    return Run(Parts.load(Folder(path)))


def load_policy(path: str | os.PathLike[str], index: int = 0) -> Policy:
    """The policy of job ``index`` in a run folder, or the one in a fit's folder or a file.

    Returns:
        A ``Policy``, which needs no environment.

    Raises:
        InputError: if ``path`` holds no policy or a damaged one, or there is no such job.
    """
    path = Path(path).expanduser()
    if not (path.is_file() or FitFolder(path).exists()):
        return load_run(path).policy(index)
    if index != 0:
        raise InputError(f"{path} holds one policy, so index must be 0")
    return policy_file.read(path) if path.is_file() else FitFolder(path).policy()
