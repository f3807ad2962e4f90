"""Kernel Q-learning for continuous states and actions, in JAX.

The names below, and ``kqjax.plots``, are the whole public interface.
"""

from kqjax.configuration import configure
from kqjax.errors import InputError, TrainingWarning
from kqjax.policy import Policy
from kqjax.rkhs.expansion import KernelExpansion
from kqjax.rkhs.komp import komp
from kqjax.runs.logged import fit
from kqjax.runs.policy_file import save_policy
from kqjax.runs.process import tune_cpu
from kqjax.runs.rollouts import evaluate
from kqjax.runs.run import Run, load_policy, load_run
from kqjax.runs.train import resume, sweep, train
from kqjax.settings import Config
from kqjax.training.loop import advance, init

__all__ = [
    "Config",
    "InputError",
    "KernelExpansion",
    "Policy",
    "Run",
    "TrainingWarning",
    "advance",
    "configure",
    "evaluate",
    "fit",
    "init",
    "komp",
    "load_policy",
    "load_run",
    "resume",
    "save_policy",
    "sweep",
    "train",
    "tune_cpu",
]
