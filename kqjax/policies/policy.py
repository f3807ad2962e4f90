"""The learned Q-function, and the greedy policy that goes with it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

from kqjax.core.errors import InputError
from kqjax.envs.memory import Memory
from kqjax.envs.spaces import Numbers, Space
from kqjax.policies import acting
from kqjax.policies.acting import Guard
from kqjax.policies.explanation import Explanation, Metric, in_words, metric_of
from kqjax.rkhs.domain import CATEGORY, REAL
from kqjax.rkhs.expansion import KernelExpansion, kernel_row, novelty, resize
from kqjax.rkhs.komp import komp, prune
from kqjax.rkhs.maximize import Search

_COVERAGE_JITTER = 1e-4  # an actor's atoms come in pairs on one state


class Policy(struct.PyTreeNode):
    """Q(s, a) = prior + expansion(s, a). Calling the policy gives the action of highest Q.

    It is a pytree, and ``policy(obs)`` and ``policy.q`` work under ``jit`` and ``vmap``. A
    policy with memory is the exception: it takes one observation at a time, in order, and
    ``reset`` starts an episode.
    """

    expansion: KernelExpansion
    prior: Array
    # The rest is internal.
    observations: Space = struct.field(pytree_node=False)
    actions: Space = struct.field(pytree_node=False)
    starts: int = struct.field(pytree_node=False)
    ascent_steps: int = struct.field(pytree_node=False)
    memory: Memory | None = struct.field(pytree_node=False, default=None)
    guard: Guard = struct.field(pytree_node=False, default=Guard())

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_trial"}

    def __repr__(self) -> str:
        return f"Policy(order={self.order}, observations={self.observations.domain.dimension})"

    @property
    def search(self) -> Search:
        return Search(self.actions.domain, self.starts, self.ascent_steps)

    @property
    def readings(self) -> Space:
        """Internal: the space of what the policy is called with."""
        return self.memory.readings if self.memory else self.observations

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
        """The greedy action, for one observation or a batch, in the environment's own form.

        An observation that ``is_fault`` gets the fallback action.
        """
        reading, space, state = self._read(obs), self.actions, self._state
        plain = isinstance(space, Numbers) and (
            space.kind == REAL or (space.kind == CATEGORY and not space.shape)
        )
        if len(state):
            if reading.ndim > 1 or isinstance(reading, jax.core.Tracer):
                raise InputError(
                    "a policy with memory takes one observation at a time, outside jit"
                )
            code, vars(self)["_remembered"] = _step(self, state, reading)
        elif plain:
            return _plain_actions(self, reading)
        else:
            code = _guarded_codes(self, reading)
        if plain or isinstance(code, jax.core.Tracer):
            return space.decode(code)
        return space.decode(np.asarray(code), np)  # Gymnasium's other spaces insist on their dtype

    def reset(self) -> None:
        """Start an episode. A policy without memory has nothing to forget."""
        vars(self).pop("_remembered", None)

    def is_fault(self, obs: Any) -> Array:
        """Whether an observation, or each of a batch, is not finite or lies out of all range.

        By default a number is out of range beyond 128 to 256 times the largest among the atoms.
        """
        return _is_fault(self, self._read(obs))

    def guarded(
        self, valid: Mapping[int | str, tuple[float, float]] | None = None, fallback: Any = None
    ) -> Policy:
        """The same policy with other limits for a fault, or another action for one.

        Args:
            valid: the least and the greatest sound reading of some observations, by name or number.
            fallback: the action for a faulty reading. By default, the one nearest to zero.

        Raises:
            InputError: for an unknown observation, an empty range, or an action outside its space.
        """
        from kqjax.policies.guards import guard_of  # it builds on this class

        policy = self.replace(guard=guard_of(self, valid or {}, fallback))
        vars(policy)["_trial"] = vars(self).get("_trial")
        return policy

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
        and above all on a batch of ``observations``, such as those of its episodes. The result is
        checked, in its run's environment if there is one, and made again if it lost much.

        Warns:
            TrainingWarning: if the best try still lost over 4% of the return, or acts differently.

        Returns:
            A new ``Policy``. This one is unchanged.

        Raises:
            InputError: unless exactly one of ``budget`` and ``atoms`` is given.
        """
        from kqjax.policies.checking import checked  # it builds on this class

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
        return checked(self, atoms, visited)

    def explain(self, obs: Any, action: Any = None, top: int = 5) -> Explanation:
        """The ``top`` atoms that add most to Q at one point; by default, at the greedy action.

        Returns:
            An explanation with the atoms' ``observations``, ``actions``, ``weights`` and
            ``contributions``, and with ``q``, ``prior``, ``rest`` and ``coverage``. Print it.
        """
        point = self._point(obs, action)
        if point.ndim != 1 or top < 0:
            raise InputError("explain takes one observation, one action, and a top of 0 or more")
        f, size = self.expansion, self.observations.domain.width
        terms = np.asarray(f.weights * kernel_row(f, point), float)
        live, total = np.flatnonzero(f.live), terms.sum() + float(f.kernel.trend_at(point))
        leaders = live[np.argsort(-np.abs(terms[live]))][:top]
        atoms = np.asarray(f.points)[leaders]
        return Explanation(
            q=float(self.prior) + float(total),
            prior=float(self.prior),
            rest=float(total - terms[leaders].sum()),
            coverage=float(np.clip(_coverage(self, point), 0, 1)),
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

    @property
    def _state(self) -> Any:
        """The memory. It is no field, so a copy of the policy starts afresh."""
        return vars(self).get("_remembered", acting.at_rest(self))

    def _read(self, obs: Any) -> Array:
        self._require_one()
        return encoded("observations", self.readings, obs)

    def _observed(self, obs: Any) -> Array:
        return acting.observation(self, self._state, self._read(obs))

    def _point(self, obs: Any, action: Any) -> Array:
        x, space = self._observed(obs), self.actions
        if action is None:
            return jnp.concatenate([x, greedy_codes(self, x)], -1)
        if isinstance(space, Numbers) and space.shape == (1,):
            action = jnp.asarray(action)
            action = action if action.shape[-1:] == (1,) else action[..., None]
        code = encoded("actions", space, action)
        batch = jnp.broadcast_shapes(x.shape[:-1], code.shape[:-1])
        return jnp.concatenate([jnp.broadcast_to(v, batch + v.shape[-1:]) for v in (x, code)], -1)


def encoded(name: str, space: Space, value: Any) -> Array:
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


def is_actor(policy: Policy) -> bool:
    return bool(np.any(getattr(policy.expansion.kernel, "trend", None)))


def _coverage(policy: Policy, point: Array) -> Any:
    """An actor's Q is a formula in the action, so there only the state needs atoms near it."""
    f, size = policy.expansion, policy.observations.domain.width
    if not is_actor(policy):
        return 1 - novelty(f, point) / f.kernel.diagonal(point)
    centers = f.centers[:, np.flatnonzero(f.live)]
    gram, row = (
        np.asarray(f.kernel.leading(x, centers), float) for x in (centers[:size].T, point[:size])
    )
    return row @ np.linalg.solve(gram + _COVERAGE_JITTER * np.eye(len(row)), row)


def trim(policy: Policy) -> Policy:
    """The same policy with few free slots. Sizes come in steps, so seeds share compiled code."""
    f = jax.device_get(policy.expansion)
    capacity = min(f.capacity, int(f.order) // 64 * 64 + 64)
    return without_a_blank_trend(policy.replace(expansion=_resize(f, capacity)))


def without_a_blank_trend(policy: Policy) -> Policy:
    """The same policy, in a form that tells whether it is an actor's."""
    f = policy.expansion
    if getattr(f.kernel, "trend", None) is None or is_actor(policy):
        return policy
    return policy.replace(expansion=f.replace(kernel=f.kernel.replace(trend=None)))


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


def _each(function: Callable[[Array], Array], obs: Array) -> Array:
    codes = lax.map(function, obs.reshape(-1, obs.shape[-1]), batch_size=1024)
    return codes.reshape(*obs.shape[:-1], codes.shape[-1])


@jax.jit
def greedy_codes(policy: Policy, obs: Array) -> Array:
    """The best actions' codes, for a batch of observations' codes."""
    table = table_of(policy)
    return _each(lambda x: greedy(policy, x, table)[0], obs)


@jax.jit
def observed(policy: Policy, readings: Array) -> Array:
    """What the kernel sees at each of an episode's readings [..., steps, n]."""
    if readings.ndim > 2:
        return jax.vmap(observed, (None, 0))(policy, readings)
    start, prepared = jnp.asarray(acting.at_rest(policy)), acting.prepare(policy)
    if not len(start):
        return acting.observation(policy, start, readings)

    def one(state: Array, reading: Array) -> tuple[Array, Array]:
        state = acting.act(policy, prepared, state, reading)[1]
        return state, state[: policy.observations.domain.width]

    return lax.scan(one, start, readings)[1]


@jax.jit
def _step(policy: Policy, state: Array, reading: Array) -> tuple[Array, Array]:
    return acting.act(policy, acting.prepare(policy), state, reading)


@jax.jit
def _is_fault(policy: Policy, readings: Array) -> Array:
    return acting.is_fault(policy, acting.prepare(policy), readings)


@jax.jit
def _guarded_codes(policy: Policy, readings: Array) -> Array:
    prepared = acting.prepare(policy)
    return _each(lambda x: acting.act(policy, prepared, jnp.zeros(0), x)[0], readings)


@jax.jit
def _plain_actions(policy: Policy, readings: Array) -> Array:
    return policy.actions.decode(_guarded_codes(policy, readings))
