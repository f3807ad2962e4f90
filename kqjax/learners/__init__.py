"""The update rules, one a file, behind the ``Learner`` interface."""

from kqjax.learners import hybrid, kq, semi_gradient
from kqjax.learners.agent import Learner
from kqjax.learners.least_squares import LeastSquares
from kqjax.learners.online import Online

LEARNERS: dict[str, Learner] = {
    "kq": Online(kq.update, atoms_per_sample=2),
    "semi-gradient": Online(semi_gradient.update, atoms_per_sample=1),
    "hybrid": Online(hybrid.update, atoms_per_sample=2),
    "least-squares": LeastSquares(),
}
