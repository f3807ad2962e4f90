"""Algorithm 3, the semi-gradient rule: the target counts as a constant."""

from jax import Array

from kqjax.learners.paper.online import OnlineRule
from kqjax.learners.paper.temporal import Backup, Rates, Update, running_mean
from kqjax.learners.replay import Transition


class SemiGradient(OnlineRule):
    def gradient_step(self, z: Array, batch: Transition, backup: Backup, rates: Rates) -> Update:
        """Q̃ = (1 − αλ) Q + αz κ((s, a), ·)."""
        zs = running_mean(z, backup.error, rates.averaging_rate)
        return Update(points=batch.point, weights=rates.step_size * zs, z=zs[-1])
