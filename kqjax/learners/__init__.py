"""The table of rules. Each is one file, behind the ``Learner`` interface."""

from kqjax.core.plugins import Table
from kqjax.learners.actor_critic import ActorCritic
from kqjax.learners.learner import Learner
from kqjax.learners.least_squares import LeastSquares
from kqjax.learners.model_based import ModelBased
from kqjax.learners.paper.hybrid import Hybrid
from kqjax.learners.paper.kq import KQ
from kqjax.learners.paper.semi_gradient import SemiGradient

# ``train`` chooses one of the next two after the warm-up. Until then, and in the pure functions,
# it stands for the actor-critic.
AUTO = "auto"

RULES = Table(
    Learner,
    {
        "actor-critic": ActorCritic,
        "model-based": ModelBased,
        "least-squares": LeastSquares,
        "kq": KQ,
        "semi-gradient": SemiGradient,
        "hybrid": Hybrid,
        AUTO: ActorCritic,
    },
)
