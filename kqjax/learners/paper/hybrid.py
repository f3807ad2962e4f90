"""The Hybrid rule: Algorithm 1 after an exploratory action, Algorithm 3 after a greedy one."""

from jax import Array

from kqjax.learners.paper.kq import KQ
from kqjax.learners.paper.temporal import Backup, Rates, Update
from kqjax.learners.replay import Transition


class Hybrid(KQ):
    def gradient_step(self, z: Array, batch: Transition, backup: Backup, rates: Rates) -> Update:
        """Algorithm 3 is Algorithm 1 with no weight on (s′, a′). δ keeps its γ."""
        return super().gradient_step(
            z, batch, backup._replace(discount=backup.discount * batch.exploratory), rates
        )
