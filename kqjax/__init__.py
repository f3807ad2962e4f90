"""Kernel Q-learning for continuous states and actions, in JAX."""

from kqjax.configuration import configure
from kqjax.training.loop import advance, init
