"""A controller: what it makes of its readings, and then either a greedy Q or an actor."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

from kqjax.core.errors import InputError
from kqjax.core.settings import number
from kqjax.envs.memory import Memory
from kqjax.envs.spaces import Numbers, Space
from kqjax.envs.task import Task
from kqjax.policies import acting, checking, guards
from kqjax.policies.explanation import Explanation, Metric, Terms, explained, metric_of
from kqjax.policies.guards import Guard
from kqjax.policies.integral import Loops
from kqjax.rkhs.domain import CATEGORY, REAL


class Provenance(NamedTuple):
    """What an export must know of how a policy was made."""

    sample_time: float | None = None  # in seconds
    objection: str = ""  # why it should not be put on a plant, if its verdict says so


class Policy(struct.PyTreeNode, kw_only=True):
    """Calling a policy gives its action. It also has a Q, which says what each action is worth.

    It is a pytree, and ``policy(obs)`` and ``policy.q`` work under ``jit`` and ``vmap``. A
    policy with memory is the exception: it takes one observation at a time, in order, and
    ``reset`` starts an episode.
    """

    # These are internal. The methods from ``table`` on are those of ``GreedyQ`` or ``Actor``.
    seen: Array  # [2, n] the least and the greatest observation in its data
    observations: Space = struct.field(pytree_node=False)
    actions: Space = struct.field(pytree_node=False)
    memory: Memory | None = struct.field(pytree_node=False, default=None)
    guard: Guard = struct.field(pytree_node=False, default=Guard())
    loops: Loops | None = None  # these need a memory
    provenance: Provenance = struct.field(pytree_node=False, default=Provenance())

    if TYPE_CHECKING:

        @property
        def prior(self) -> Array: ...

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_trial"}

    def __repr__(self) -> str:
        return f"Policy(order={self.order}, observations={self.observations.domain.dimension})"

    @property
    def readings(self) -> Space:
        """Internal: the space of what the policy is called with."""
        return self.memory.readings if self.memory else self.observations

    @property
    def order(self) -> Any:
        """The number of atoms: an ``int``, or an array under ``jit`` and for a batch of seeds."""
        order = self.count()
        return order if isinstance(order, jax.core.Tracer) or np.ndim(order) else int(order)

    @property
    def metric(self) -> Metric:
        """Which combinations of observations matter. Print it."""
        self._require_one()
        return metric_of(self.sites(), self.transform(), self.observations)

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

    def reset(self, action: Any = None) -> None:
        """Start an episode. A policy without memory has nothing to forget.

        Args:
            action: the actuator's present value, which a policy that tracks then goes on from.

        Raises:
            InputError: for an ``action`` that is not finite, or if the policy does not track.
        """
        vars(self).pop("_remembered", None)
        if action is None:
            return
        if not self.loops:
            raise InputError("only a policy that tracks a set point can take over an action")
        code, width = np.ravel(np.asarray(action, float)), self.actions.domain.width
        if len(code) != width or not np.isfinite(code).all():
            raise InputError(f"the action must be {width} finite number(s), not {action!r}")
        vars(self)["_remembered"] = acting.taking_over(self, code)

    def is_fault(self, obs: Any) -> Array:
        """Whether an observation, or each of a batch, is not finite or lies out of all range.

        By default that is more than twice the span of its data away from them.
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
        guard = guards.changed(self.guard, self.readings, self.actions, valid or {}, fallback)
        return checking.with_trial(self.replace(guard=guard), vars(self).get("_trial"))

    def q(self, obs: Any, action: Any) -> Array:
        """Q(obs, action). Batches broadcast against each other."""
        return self.q_at(self._point(obs, action))

    def value(self, obs: Any) -> Array:
        """Q at the greedy action."""
        return self.q_at(self._point(obs, None))

    def compress(
        self, *, budget: float | None = None, atoms: int | None = None, observations: Any = None
    ) -> Policy:
        """A smaller policy: within ``budget`` of this one by KOMP, or of at most ``atoms`` atoms.

        ``budget`` bounds the change of Q, or of an actor's action, in half ranges.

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
        self._require_one()
        if (budget is None) == (atoms is None) or (atoms is None and observations is not None):
            raise InputError("compress takes either budget or atoms; observations go with atoms")
        if budget is None and not (isinstance(atoms, int | np.integer) and atoms >= 0):
            raise InputError(f"atoms must be a whole number, zero or more, not {atoms}")
        if budget is not None:
            return self.pruned(number("budget", float(budget), float, "[0, inf]"), self.order)
        if not atoms or atoms >= self.order:
            return self.pruned(0.0, atoms or 0)
        visited = None
        if observations is not None:
            visited = np.asarray(self._observation(observations)).reshape(
                -1, self.observations.domain.width
            )
            if not len(visited) or not np.isfinite(visited).all():
                raise InputError("observations must hold one or more, all finite")
        return checking.checked(self, atoms, visited)

    def explain(self, obs: Any, action: Any = None, top: int = 5) -> Explanation:
        """The ``top`` atoms that add most to Q at one point; by default, at the greedy action.

        Returns:
            An explanation with the atoms' ``observations``, ``actions``, ``weights`` and
            ``contributions``, and with ``q``, ``prior``, ``rest`` and ``coverage``. Print it.
        """
        point = self._point(obs, action)
        if point.ndim != 1 or top < 0:
            raise InputError("explain takes one observation, one action, and a top of 0 or more")
        q, prior = float(self.q_at(point)), float(self.prior)
        return explained(q, prior, self.terms(point), top, self.observations, self.actions)

    def best_of_each(self, obs: Any) -> Array:
        """Internal: ``best``, for a batch."""
        return _best_of_each(self, obs)

    def observed(self, readings: Any) -> Array:
        """Internal: the observation at each of an episode's readings [..., steps, n]."""
        return _observed(self, readings)

    def having_seen(self, obs: Array, next_obs: Array, counts: Array) -> Self:
        """Internal: with both ends [..., n] of some steps in its range, where ``counts`` is set."""
        low = jnp.where(counts.reshape(-1, 1), jnp.minimum(obs, next_obs), jnp.inf)
        high = jnp.where(counts.reshape(-1, 1), jnp.maximum(obs, next_obs), -jnp.inf)
        seen = [jnp.minimum(self.seen[0], low.min(0)), jnp.maximum(self.seen[1], high.max(0))]
        return self.replace(seen=jnp.stack(seen))

    def table(self) -> Array | None:
        """Internal: what ``best`` can work out once for all observations."""
        return None

    def best(self, obs: Array, table: Any) -> Array:
        """Internal: the action's code, at one observation's code."""
        raise NotImplementedError

    def q_at(self, point: Array) -> Array:
        """Internal: Q, at the codes of observations and actions side by side."""
        raise NotImplementedError

    def count(self) -> Array:
        """Internal: ``order``, as an array."""
        raise NotImplementedError

    def norm(self) -> Array:
        """Internal: the Hilbert norm of Q's kernels."""
        raise NotImplementedError

    def sites(self) -> np.ndarray:
        """Internal: observations that show where it has been."""
        raise NotImplementedError

    def transform(self) -> np.ndarray:
        """Internal: T, such that its kernels fall with the length of (s − s′) T."""
        raise NotImplementedError

    def terms(self, point: Array) -> Terms:
        """Internal: what each atom adds to Q there."""
        raise NotImplementedError

    def pruned(self, budget: float, most: int) -> Self:
        """Internal: by KOMP."""
        raise NotImplementedError

    def distilled(self, atoms: int, obs: np.ndarray, seed: int) -> Self:
        """Internal: with so many atoms, and about the same actions at ``obs``."""
        raise NotImplementedError

    def _require_one(self) -> None:
        if np.ndim(self.seen) > 2:
            raise InputError("this is a batch of policies: call it under jax.vmap, or pick one")

    @property
    def _state(self) -> Any:
        """The memory. It is no field, so a copy of the policy starts afresh."""
        return vars(self).get("_remembered", acting.at_rest(self))

    def _read(self, obs: Any) -> Array:
        self._require_one()
        return encoded("observations", self.readings, obs)

    def _observation(self, obs: Any) -> Array:
        return acting.observation(self, self._state, self._read(obs))

    def _point(self, obs: Any, action: Any) -> Array:
        x, space = self._observation(obs), self.actions
        if action is None:
            return jnp.concatenate([x, self.best_of_each(x)], -1)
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


def preprocessing(task: Task) -> dict[str, Any]:
    """The fields that all policies have, before any data."""
    seen = jnp.outer(jnp.array([jnp.inf, -jnp.inf]), jnp.ones(task.obs_size))
    spaces = {"observations": task.observations, "actions": task.actions}
    return {"seen": seen, "memory": task.memory, **spaces}


def _each(function: Callable[[Array], Array], obs: Array) -> Array:
    codes = lax.map(function, obs.reshape(-1, obs.shape[-1]), batch_size=1024)
    return codes.reshape(*obs.shape[:-1], codes.shape[-1])


@jax.jit
def _best_of_each(policy: Policy, obs: Array) -> Array:
    table = policy.table()
    return _each(lambda x: policy.best(x, table), obs)


@jax.jit
def _observed(policy: Policy, readings: Array) -> Array:
    if readings.ndim > 2:
        return jax.vmap(_observed, (None, 0))(policy, readings)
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
