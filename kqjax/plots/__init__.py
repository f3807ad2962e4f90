"""Figures. Each function returns its figure, to show in a notebook or to save; none uses pyplot."""

from kqjax.plots.learning import curves
from kqjax.plots.policies import maps, rollout

__all__ = ["curves", "maps", "rollout"]
