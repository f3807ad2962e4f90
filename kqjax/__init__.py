"""Kernel Q-learning for continuous states and actions, in JAX.

The names below, and ``kqjax.plots``, are the whole public interface. Each is imported when it is
first used, so that a command which needs no JAX does not wait for it.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kqjax.config.config import Config as Config
    from kqjax.config.configure import configure as configure
    from kqjax.core.errors import InputError as InputError
    from kqjax.core.errors import TrainingWarning as TrainingWarning
    from kqjax.core.settings import setting as setting
    from kqjax.engines.process import tune_cpu as tune_cpu
    from kqjax.envs.ode import Plant as Plant
    from kqjax.learners.paper.online import OnlineRule as OnlineRule
    from kqjax.learners.rule import Rule as Rule
    from kqjax.logs.read import read_log as read_log
    from kqjax.policies.merge import merge as merge
    from kqjax.policies.policy import Policy as Policy
    from kqjax.rkhs.expansion import KernelExpansion as KernelExpansion
    from kqjax.rkhs.kernels.base import Kernel as Kernel
    from kqjax.rkhs.komp import komp as komp
    from kqjax.runs.estimate import estimate as estimate
    from kqjax.runs.logged import fit as fit
    from kqjax.runs.pure import advance as advance
    from kqjax.runs.pure import init as init
    from kqjax.runs.pure import learn as learn
    from kqjax.runs.rollouts import evaluate as evaluate
    from kqjax.runs.run import Run as Run
    from kqjax.runs.run import load_policy as load_policy
    from kqjax.runs.run import load_run as load_run
    from kqjax.runs.train import resume as resume
    from kqjax.runs.train import sweep as sweep
    from kqjax.runs.train import train as train
    from kqjax.storage.export import save_policy as save_policy

__version__ = "0.1.0"

_HOMES = {
    "Config": "config.config",
    "InputError": "core.errors",
    "Kernel": "rkhs.kernels.base",
    "KernelExpansion": "rkhs.expansion",
    "OnlineRule": "learners.paper.online",
    "Plant": "envs.ode",
    "Policy": "policies.policy",
    "Rule": "learners.rule",
    "Run": "runs.run",
    "TrainingWarning": "core.errors",
    "advance": "runs.pure",
    "configure": "config.configure",
    "estimate": "runs.estimate",
    "evaluate": "runs.rollouts",
    "fit": "runs.logged",
    "init": "runs.pure",
    "komp": "rkhs.komp",
    "learn": "runs.pure",
    "load_policy": "runs.run",
    "load_run": "runs.run",
    "merge": "policies.merge",
    "read_log": "logs.read",
    "resume": "runs.train",
    "save_policy": "storage.export",
    "setting": "core.settings",
    "sweep": "runs.train",
    "train": "runs.train",
    "tune_cpu": "engines.process",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kqjax' has no attribute '{name}'")
    found = globals()[name] = getattr(importlib.import_module(f"kqjax.{_HOMES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
