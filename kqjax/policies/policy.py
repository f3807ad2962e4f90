"""The learned Q-function, and the greedy policy that goes with it."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

from kqjax.core.errors import InputError
from kqjax.envs.spaces import Numbers, Space
from kqjax.policies.explanation import Explanation, Metric, in_words, metric_of
from kqjax.rkhs.domain import CATEGORY, REAL
from kqjax.rkhs.expansion import KernelExpansion, kernel_row, novelty, resize
from kqjax.rkhs.komp import komp, prune
from kqjax.rkhs.maximize import Search


class Policy(struct.PyTreeNode):
    """Q(s, a) = prior + expansion(s, a). Calling the policy gives the action of highest Q.

    It is a pytree, and ``policy(obs)`` and ``policy.q`` work under ``jit`` and ``vmap``.
    """

    expansion: KernelExpansion
    prior: Array
    # The rest is internal.
    observations: Space = struct.field(pytree_node=False)
    actions: Space = struct.field(pytree_node=False)
    starts: int = struct.field(pytree_node=False)
    ascent_steps: int = struct.field(pytree_node=False)

    def __repr__(self) -> str:
        return f"Policy(order={self.order}, observations={self.observations.domain.dimension})"

    @property
    def search(self) -> Search:
        return Search(self.actions.domain, self.starts, self.ascent_steps)

    @property
    def order(self) -> Any:
        """The number of atoms: an ``int``, or an array under ``jit`` and for a batch of seeds."""
        order = self.expansion.order
        return order if isinstance(order, jax.core.Tracer) or np.ndim(order) else int(order)

    @property
    def metric(self) -> Metric:
        """Which combinations of observations matter. Print it."""
        self._require_one()
        return metric_of(self.expansion, self.observations)

    def __call__(self, obs: Any) -> Any:
        """The greedy action, for one observation or a batch, in the environment's own form."""
        seen, space = self._observed(obs), self.actions
        plain = isinstance(space, Numbers) and (
            space.kind == REAL or (space.kind == CATEGORY and not space.shape)
        )
        if plain:
            return _plain_actions(self, seen)
        code = greedy_codes(self, seen)
        if isinstance(code, jax.core.Tracer):
            return space.decode(code)
        return space.decode(np.asarray(code), np)  # Gymnasium's other spaces insist on their dtype

    def q(self, obs: Any, action: Any) -> Array:
        """Q(obs, action). Batches broadcast against each other."""
        return self.prior + self.expansion(self._point(obs, action))

    def value(self, obs: Any) -> Array:
        """Q at the greedy action."""
        return self.prior + self.expansion(self._point(obs, None))

    def compress(
        self, *, budget: float | None = None, atoms: int | None = None, observations: Any = None
    ) -> Policy:
        """A smaller policy: within ``budget`` of this Q by KOMP, or with at most ``atoms`` atoms.

        With ``atoms``, what is kept is the behaviour and not Q: where this policy's own atoms lie,
        and above all on a batch of ``observations``, such as those of its episodes.
        """
        from kqjax.policies.distill import distill  # it builds on this class

        self._require_one()
        if (budget is None) == (atoms is None) or (atoms is None and observations is not None):
            raise InputError("compress takes either budget or atoms; observations go with atoms")
        if budget is None and not (isinstance(atoms, int | np.integer) and atoms >= 0):
            raise InputError(f"atoms must be a whole number, zero or more, not {atoms}")
        if not atoms or atoms >= self.order:
            f = self.expansion
            f = prune(f, jnp.zeros_like(self.prior), atoms) if budget is None else komp(f, budget)
            return trim(self.replace(expansion=f.replace(overflows=self.expansion.overflows)))
        visited = None
        if observations is not None:
            visited = np.asarray(self._observed(observations)).reshape(
                -1, self.observations.domain.width
            )
            if not len(visited) or not np.isfinite(visited).all():
                raise InputError("observations must hold one or more, all finite")
        return distill(self, atoms, visited)

    def explain(self, obs: Any, action: Any = None, top: int = 5) -> Explanation:
        """The ``top`` atoms that add most to Q at one point; by default, at the greedy action."""
        point = self._point(obs, action)
        if point.ndim != 1 or top < 0:
            raise InputError("explain takes one observation, one action, and a top of 0 or more")
        f, size = self.expansion, self.observations.domain.width
        terms = np.asarray(f.weights * kernel_row(f, point), float)
        live = np.flatnonzero(f.live)
        leaders = live[np.argsort(-np.abs(terms[live]))][:top]
        atoms = np.asarray(f.points)[leaders]
        return Explanation(
            q=float(self.prior) + float(terms.sum()),
            prior=float(self.prior),
            rest=float(terms.sum() - terms[leaders].sum()),
            coverage=float(np.clip(1 - novelty(f, point) / f.kernel.diagonal(point), 0, 1)),
            observations=self.observations.decode(atoms[:, :size], np),
            actions=self.actions.decode(atoms[:, size:], np),
            weights=np.asarray(f.weights)[leaders],
            contributions=terms[leaders],
            places=[
                f"{in_words(self.observations, s)}, action {in_words(self.actions, a)}"
                for s, a in zip(atoms[:, :size], atoms[:, size:], strict=True)
            ],
        )

    def _require_one(self) -> None:
        if np.ndim(self.prior):
            raise InputError("this is a batch of policies: call it under jax.vmap, or pick one")

    def _observed(self, obs: Any) -> Array:
        self._require_one()
        return _encoded("observations", self.observations, obs)

    def _point(self, obs: Any, action: Any) -> Array:
        x, space = self._observed(obs), self.actions
        if action is None:
            return jnp.concatenate([x, greedy_codes(self, x)], -1)
        if isinstance(space, Numbers) and space.shape == (1,):
            action = jnp.asarray(action)
            action = action if action.shape[-1:] == (1,) else action[..., None]
        code = _encoded("actions", space, action)
        batch = jnp.broadcast_shapes(x.shape[:-1], code.shape[:-1])
        return jnp.concatenate([jnp.broadcast_to(v, batch + v.shape[-1:]) for v in (x, code)], -1)


def _encoded(name: str, space: Space, value: Any) -> Array:
    try:
        on_device = any(isinstance(x, Array) for x in jax.tree.leaves(value))
        code = space.encode(value, jnp if on_device else np)  # far quicker for one observation
    except InputError as error:
        raise InputError(f"{name} {error}") from error
    domain = space.domain
    if CATEGORY in domain.kinds and not isinstance(code, jax.core.Tracer):
        found = np.asarray(code)[..., domain.hot].sum(-1)
        if np.any(found != domain.kinds.count(CATEGORY)):
            if isinstance(space, Numbers) and not space.shape:
                raise InputError(
                    f"{name} must be whole numbers from {space.low[0]} to {space.high[0]}"
                )
            raise InputError(f"{name} hold a discrete value that is outside their space")
    return code


def trim(policy: Policy) -> Policy:
    """The same policy with few free slots. Sizes come in steps, so seeds share compiled code."""
    f = jax.device_get(policy.expansion)
    capacity = min(f.capacity, int(f.order) // 64 * 64 + 64)
    return policy.replace(expansion=_resize(f, capacity))


_resize = jax.jit(resize, static_argnums=1)


def table_of(policy: Policy) -> Array:
    """What the search for the best action can reuse. It changes only when the dictionary does."""
    return policy.expansion.kernel.table(policy.expansion.centers, policy.search)


def greedy(
    policy: Policy, obs: Array, table: Array, starts: Array | None = None
) -> tuple[Array, Array]:
    """The best action's code at one observation's code, and Q there."""
    f = policy.expansion
    code, value = f.kernel.best(f.centers, f.weights, table, obs, policy.search, starts)
    return code, policy.prior + value


@jax.jit
def greedy_codes(policy: Policy, obs: Array) -> Array:
    """The best actions' codes, for a batch of observations' codes."""
    table = table_of(policy)
    flat = obs.reshape(-1, obs.shape[-1])
    codes = lax.map(lambda x: greedy(policy, x, table)[0], flat, batch_size=1024)
    return codes.reshape(*obs.shape[:-1], codes.shape[-1])


@jax.jit
def _plain_actions(policy: Policy, obs: Array) -> Array:
    return policy.actions.decode(greedy_codes(policy, obs))
