"""The value of states under the actor, by ridge regression on imagined returns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kqjax.learners.model.network import Frame, Network, spread_out, with_radius
from kqjax.learners.parts import metric
from kqjax.rkhs import ridge
from kqjax.rkhs.products import dot

_MEMORY = 0.4  # the share of earlier returns that each refit keeps: the actor has moved on


class Shape(NamedTuple):
    """Of the critic's metric."""

    exponent: float  # a direction counts by the gradients' mean square along it, to this power
    radius: float  # the root mean square of the embedded observations


class Critic(NamedTuple):
    """A regression that is under way, on one round's atoms."""

    basis: Network  # with the last critic's mean as its bias
    root: Array
    gram: Array
    moment: Array

    @classmethod
    def after(
        cls, last: Network, frame: Frame, obs: Array, shape: Shape, uniform: Array
    ) -> "Critic":
        """With atoms among ``obs``, under the metric that the ``last`` one's gradients call for."""
        mean, gradients = jax.value_and_grad(lambda x: last(x).mean())(obs)
        directions = metric.from_gradients(dot(gradients, frame.inverse.T), shape.exponent)
        transform = with_radius(dot(frame.whitening, directions), obs, shape.radius)
        centers = obs[spread_out(dot(obs - frame.mean, transform), uniform)]
        basis = last.on(frame.mean, transform, centers).replace(bias=mean[None])
        root = basis.root(len(frame.mean) + 1)
        return cls(basis, root, jnp.zeros_like(root), jnp.zeros(len(root)))

    def refit(
        self, frame: Frame, obs: Array, returns: Array, weights: Array, regularizer: float
    ) -> tuple["Critic", Network]:
        """With these rows added, and the value function that all rows so far give."""
        features = dot(self.basis.features(frame, obs), self.root.T)
        weighted = features.T * weights
        gram = _MEMORY * self.gram + dot(weighted, features)
        moment = _MEMORY * self.moment + dot(weighted, returns - self.basis.bias)
        theta = ridge.solve(ridge.factorize(gram, regularizer), moment)
        value = self.basis.plus(frame, dot(theta, self.root)[:, None])
        return self._replace(gram=gram, moment=moment), value
