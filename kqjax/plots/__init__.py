"""Figures. Each function returns its figure, to show in a notebook or to save; none uses pyplot."""

from kqjax.plots.animation import rollout
from kqjax.plots.fits import held_out
from kqjax.plots.learning import curves
from kqjax.plots.policies import maps

__all__ = ["curves", "held_out", "maps", "rollout"]
