"""The learned Q-function, and the greedy policy that goes with it."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax
from jax.typing import ArrayLike

from kqjax.actions import Actions
from kqjax.errors import InputError
from kqjax.rkhs.expansion import KernelExpansion, kernel_row, novelty, resize
from kqjax.rkhs.kernel import dot
from kqjax.rkhs.komp import komp, prune
from kqjax.rkhs.maximize import maximize, section, trailing_factor


@dataclasses.dataclass(frozen=True)
class Explanation:
    """Why Q has its value at one point. The arrays have a row for each atom, largest first."""

    q: float  # prior + contributions.sum() + rest
    prior: float
    rest: float  # what the atoms not listed add
    coverage: float  # 1 on an atom; near 0 far from all of them, where Q is just the prior
    observations: np.ndarray
    actions: np.ndarray
    weights: np.ndarray
    contributions: np.ndarray  # weight × kernel

    def __str__(self) -> str:
        lines = [f"Q = {self.q:.4g}, coverage {self.coverage:.3f}", f"{self.prior:+12.4g}  prior"]
        for amount, obs, action in zip(
            self.contributions, self.observations, self.actions, strict=True
        ):
            lines.append(f"{amount:+12.4g}  atom at {_brief(obs)}, action {_brief(action)}")
        return "\n".join([*lines, f"{self.rest:+12.4g}  all other atoms"])


def _brief(x: np.ndarray) -> str:
    return np.array2string(np.asarray(x), formatter={"float_kind": "{:.3g}".format})


class Policy(struct.PyTreeNode):
    """Q(s, a) = prior + expansion(s, a). Calling the policy gives the action of highest Q.

    It is a pytree, and ``policy(obs)`` and ``policy.q`` work under ``jit`` and ``vmap``.
    """

    expansion: KernelExpansion
    prior: Array
    # The rest is internal.
    obs_shape: tuple[int, ...] = struct.field(pytree_node=False)
    actions: Actions = struct.field(pytree_node=False)
    starts: int = struct.field(pytree_node=False)
    ascent_steps: int = struct.field(pytree_node=False)

    def __repr__(self) -> str:
        return f"Policy(order={self.order}, obs_shape={self.obs_shape})"

    @property
    def order(self) -> Any:
        """The number of atoms: an ``int``, or an array under ``jit`` and for a batch of seeds."""
        order = self.expansion.order
        return order if isinstance(order, jax.core.Tracer) or np.ndim(order) else int(order)

    def __call__(self, obs: ArrayLike) -> Array:
        """The greedy action, for one observation or a batch."""
        return _act(self, self._flat(obs))

    def q(self, obs: ArrayLike, action: ArrayLike) -> Array:
        """Q(obs, action). Batches broadcast against each other."""
        return self.prior + self.expansion(self._point(obs, action))

    def value(self, obs: ArrayLike) -> Array:
        """Q at the greedy action."""
        return self.q(obs, self(obs))

    def compress(self, *, budget: float | None = None, atoms: int | None = None) -> Policy:
        """A smaller policy, by KOMP: within ``budget`` of this Q, or of at most ``atoms`` atoms."""
        if (budget is None) == (atoms is None):
            raise InputError("compress takes either budget or atoms")
        if budget is not None:
            smaller = komp(self.expansion, budget)
        elif isinstance(atoms, int | np.integer) and atoms >= 0:
            smaller = prune(self.expansion, jnp.zeros_like(self.prior), atoms)
        else:
            raise InputError(f"atoms must be a whole number, zero or more, not {atoms}")
        return trim(self.replace(expansion=smaller.replace(overflows=self.expansion.overflows)))

    def explain(self, obs: ArrayLike, action: ArrayLike | None = None, top: int = 5) -> Explanation:
        """The ``top`` atoms that add most to Q at one point; by default, at the greedy action."""
        point = self._point(obs, self(obs) if action is None else action)
        if point.ndim != 1 or top < 0:
            raise InputError("explain takes one observation, one action, and a top of 0 or more")
        f, size = self.expansion, len(point) - self.actions.width
        terms = np.asarray(f.weights * kernel_row(f, point), float)
        live = np.flatnonzero(f.live)
        leaders = live[np.argsort(-np.abs(terms[live]))][:top]
        atoms = np.asarray(f.points)[leaders]
        return Explanation(
            q=float(self.prior) + float(terms.sum()),
            prior=float(self.prior),
            rest=float(terms.sum() - terms[leaders].sum()),
            coverage=float(np.clip(1 - novelty(f, point), 0, 1)),
            observations=atoms[:, :size].reshape(len(atoms), *self.obs_shape),
            actions=np.asarray(self.actions.decode(jnp.asarray(atoms[:, size:]))),
            weights=np.asarray(f.weights)[leaders],
            contributions=terms[leaders],
        )

    def _flat(self, obs: ArrayLike) -> Array:
        if np.ndim(self.prior):
            raise InputError("this is a batch of policies: call it under jax.vmap, or pick one")
        x = jnp.asarray(obs, float)
        batch = x.shape[: x.ndim - len(self.obs_shape)]
        if x.shape != batch + self.obs_shape:
            raise InputError(f"observations must end in shape {self.obs_shape}, not {x.shape}")
        return x.reshape(*batch, int(np.prod(self.obs_shape)))

    def _point(self, obs: ArrayLike, action: ArrayLike) -> Array:
        x, a, space = self._flat(obs), jnp.asarray(action), self.actions
        if space.shape == (1,) and a.shape[-1:] != (1,):
            a = a[..., None]
        if a.shape[a.ndim - len(space.shape) :] != space.shape:
            raise InputError(f"actions must end in shape {space.shape}, not {a.shape}")
        code = space.encode(a)
        if space.discrete and not isinstance(code, jax.core.Tracer) and not code.any(-1).all():
            last = space.first + space.width - 1
            raise InputError(f"actions must be whole numbers from {space.first} to {last}")
        batch = jnp.broadcast_shapes(x.shape[:-1], code.shape[:-1])
        return jnp.concatenate([jnp.broadcast_to(v, batch + v.shape[-1:]) for v in (x, code)], -1)


def trim(policy: Policy) -> Policy:
    """The same policy with few free slots. Sizes come in steps, so seeds share compiled code."""
    f = jax.device_get(policy.expansion)
    capacity = min(f.capacity, int(f.order) // 64 * 64 + 64)
    return policy.replace(expansion=_resize(f, capacity))


_resize = jax.jit(resize, static_argnums=1)


def grid(policy: Policy) -> Array:
    """The codes of the actions that the search starts from."""
    return jnp.asarray(policy.actions.grid(policy.starts), float)


def grid_table(policy: Policy) -> Array:
    """The kernel's action factor at the grid. It changes only when the dictionary does."""
    return trailing_factor(policy.expansion, grid(policy))


def greedy(
    policy: Policy, obs: Array, table: Array, starts: Array | None = None
) -> tuple[Array, Array]:
    """The best action's code at one flat observation, and Q there.

    ``table`` is the action factor at ``starts``, which default to the grid.
    """
    g, space = section(policy.expansion, obs), policy.actions
    code, value = maximize(
        g,
        grid(policy) if starts is None else starts,
        dot(table, g.amplitudes),
        jnp.array(space.low),
        jnp.array(space.high),
        0 if space.discrete else policy.ascent_steps,
    )
    return code, policy.prior + value


@jax.jit
def _act(policy: Policy, obs: Array) -> Array:
    table = grid_table(policy)
    flat = obs.reshape(-1, obs.shape[-1])
    codes = lax.map(lambda x: greedy(policy, x, table)[0], flat, batch_size=1024)
    return policy.actions.decode(codes.reshape(*obs.shape[:-1], policy.actions.width))
