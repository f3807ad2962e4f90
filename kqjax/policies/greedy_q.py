"""The policy of the paper: the action of highest Q."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from kqjax.policies import teaching
from kqjax.policies.distill import distill
from kqjax.policies.explanation import Terms
from kqjax.policies.policy import Policy
from kqjax.rkhs.expansion import KernelExpansion, kernel_row, novelty, resize
from kqjax.rkhs.komp import prune
from kqjax.rkhs.maximize import Search

_resize = jax.jit(resize, static_argnums=1)


class GreedyQ(Policy, kw_only=True):
    """Q(s, a) = prior + expansion(s, a)."""

    expansion: KernelExpansion
    prior: Array
    starts: int = struct.field(pytree_node=False)
    ascent_steps: int = struct.field(pytree_node=False)

    __repr__ = Policy.__repr__

    @property
    def search(self) -> Search:
        return Search(self.actions.domain, self.starts, self.ascent_steps)

    def table(self) -> Array:
        return self.expansion.kernel.table(self.expansion.centers, self.search)

    def maximum(self, obs: Array, table: Array, starts: Array | None = None) -> tuple[Array, Array]:
        """The best action's code at one observation's code, and Q there."""
        f = self.expansion
        code, value = f.kernel.best(f.centers, f.weights, table, obs, self.search, starts)
        return code, self.prior + value

    def best(self, obs: Array, table: Any) -> Array:
        return self.maximum(obs, table)[0]

    def q_at(self, point: Array) -> Array:
        return self.prior + self.expansion(point)

    def count(self) -> Array:
        return self.expansion.order

    def norm(self) -> Array:
        return self.expansion.norm()

    def sites(self) -> np.ndarray:
        return teaching.atoms_of(self)[:, : self.observations.domain.width].astype(float)

    def transform(self) -> np.ndarray:
        return np.asarray(self.expansion.kernel.metric(self.observations.domain.width), float)

    def terms(self, point: Array) -> Terms:
        f, live = self.expansion, np.asarray(self.expansion.live)
        weights, kernels = (np.asarray(x, float)[live] for x in (f.weights, kernel_row(f, point)))
        coverage = 1 - novelty(f, point) / f.kernel.diagonal(point)
        return Terms(teaching.atoms_of(self), weights, kernels, float(coverage))

    def pruned(self, budget: float, most: int) -> Self:
        f = prune(self.expansion, jnp.asarray(budget**2, self.prior.dtype), most)
        return self.replace(expansion=f.replace(overflows=self.expansion.overflows)).trimmed()

    def distilled(self, atoms: int, obs: np.ndarray, seed: int) -> Any:
        return distill(self, atoms, obs, seed)

    def trimmed(self) -> Self:
        """With few free slots. Sizes come in steps, so seeds share compiled code."""
        f = jax.device_get(self.expansion)
        return self.replace(expansion=_resize(f, min(f.capacity, int(f.order) // 64 * 64 + 64)))
