"""The default rule: rehearse in a model, and hand over to a model-free rule if that model is poor.

The successor needs a larger dictionary. So a seed that hands over asks for one, and a run in
which none does never compiles the successor.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array, lax

from kqjax.core.lanes import select, when
from kqjax.core.settings import setting
from kqjax.envs.task import Task
from kqjax.learners.agent import Agent, reading_the_buffer
from kqjax.learners.fitted.learned_metric import LearnedMetric
from kqjax.learners.fitted.metric_defaults import as_a_successor
from kqjax.learners.fitted.metric_rounds import LONGEST_WARMUP, MetricRounds, slots_for
from kqjax.learners.fitted.value_gradient import ValueGradient
from kqjax.learners.model import validation
from kqjax.learners.model.model import in_unit_form
from kqjax.learners.parts.champion import Champion
from kqjax.learners.parts.rows import Rows
from kqjax.learners.rehearsal.actor import code_of
from kqjax.learners.rehearsal.model_based import ModelBased, with_a_trend
from kqjax.policies.policy import Policy, table_of
from kqjax.rkhs.domain import REAL

_LONG_RUN = 10_000  # steps. A model-free rule needs about so many, however poor the model is
_POOR = 0.03  # a misfit. Smooth plants seldom pass 0.02, and those with contacts mostly do
_DOUBTED, _FAILED = 4, 8  # strikes: from the first, little is rehearsed; at the second, nothing
_ENOUGH_REWARDS = 100  # other than 0. With fewer there is no slope to climb, so actions are random
_LONGEST_WAIT = 1000  # steps, for a new episode
_FEW = 5  # the sweeps of a doubted model, as one in so many
_LATEST = 0.4  # of the run: a successor that began later would not catch up
_FEWEST_SLOTS = 512  # of a successor in haste. With fewer, steps cost more than rounds
_ROWS_A_SLOT, _FEWEST_ROWS = 20, 10_000  # of the buffer, in haste
# These mean the same under both rules. Any other carries over only if the user has changed it.
_SHARED = ("steps", "fit_every", "warmup_steps", "num_envs", "max_capacity")


class Own(NamedTuple):
    rehearsal: Any
    strikes: Array  # two for each round in which the model was poor, less one for each other
    handed_over_at: Array  # the step, or 0
    first_step: Array  # that the successor learns from, or 0 before its first round
    successor: Any
    newest: Policy  # the successor's, which gathers the data
    table: Array
    champion: Champion
    search_rate: Array  # of random actions


class WithHandover(ModelBased):
    """Without a ``successor`` it is ``ModelBased``, and has the state of that."""

    haste: int = setting(1, int, "[1, 16]")

    successor: Any = None  # a rule
    first_capacity: int = struct.field(pytree_node=False, default=0)
    is_unanimous: bool = struct.field(pytree_node=False, default=False)  # see ``grown_for_all``

    @classmethod
    def defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        found = super().defaults(task, given)
        is_free = not given.keys() & {"capacity", "max_capacity"}
        if is_free and given["steps"] >= _LONG_RUN and _successor_of(task):
            found["max_capacity"] = max(slots_for(task), 2 * found["capacity"])
        return found

    @classmethod
    def log_defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        slots = ModelBased.defaults(task, given)["capacity"]
        return super().log_defaults(task, given) | {"max_capacity": slots}

    @classmethod
    def pick(cls, values: Mapping[str, Any]) -> Self:
        task, successor, values = values["task"], None, _hastened(values, cls.buffer_rows(values))
        if (kind := _successor_of(task)) and values["max_capacity"] > values["capacity"]:
            shared = {name: values[name] for name in _SHARED}
            usual = {name: spec.default for name, spec in cls.specs().items()}
            usual |= cls.defaults(task, {"steps": values["steps"]})
            theirs = kind.defaults(task, shared)
            theirs |= as_a_successor(values["steps"]) if kind is LearnedMetric else {}
            theirs = {name: spec.default for name, spec in kind.specs().items()} | theirs
            for name in theirs.keys() & usual.keys():
                theirs[name] = _unless_changed(values[name], usual[name], theirs[name])
            sizes = {"capacity": values["max_capacity"], "buffer_size": cls.buffer_rows(values)}
            successor = kind.pick(theirs | shared | sizes)
        own = {"successor": successor, "first_capacity": values["capacity"], "is_unanimous": False}
        return super().pick({**values, **own})

    def idle_settings(self, task: Task) -> dict[str, str]:
        idle = super().idle_settings(task)
        if _successor_of(task):
            del idle["max_capacity"]
        return idle

    @property
    def actor_atoms(self) -> int:
        return self.first_capacity // 2

    @property
    def workspace(self) -> int:
        return max(super().workspace, self.successor.workspace if self.successor else 0)

    @property
    def fixed_capacity(self) -> int:
        return self.approximator.max_capacity if self.successor else self.first_capacity

    def next_capacity(self, capacity: int) -> int:
        return self.approximator.max_capacity

    def is_crowded(self, agent: Agent) -> Array:
        return agent.own.handed_over_at > 0 if self.successor else jnp.array(False)

    def is_large(self, capacity: int) -> bool:
        return capacity == self.first_capacity

    def grown_for_all(self) -> Self:
        return self.replace(is_unanimous=True) if self.successor else self

    def init(self, task: Task, key: Array) -> Agent:
        agent = super().init(task, key)
        if not self.successor:
            return agent
        next_one, zero = self.successor.init(task, key), jnp.int32(0)
        theirs = (next_one.own, next_one.policy, next_one.table)
        own = Own(agent.own, zero, zero, zero, *theirs, Champion.none(), jnp.zeros(()))
        return agent.replace(own=own)

    def spacing(self, step: Array) -> Array | int:
        """The successor's rounds come at least as often, and at all of the model's steps."""
        own = super().spacing(step)
        return jnp.minimum(own, self.successor.spacing(step)) if self.successor else own

    def extra_rate(self, agent: Agent) -> Array:
        rate = super().extra_rate(self._rehearsing(agent))
        if not self._has_room(agent):
            return rate
        theirs = self.successor.extra_rate(_succeeding(agent)) + agent.own.search_rate
        return jnp.where(agent.own.handed_over_at > 0, theirs, rate)

    def greedy(self, agent: Agent, obs: Array, draws: Array) -> Array:
        """Between the handover and the successor's first round, it is uniformly random."""
        action = super().greedy(self._rehearsing(agent), obs, draws)
        if not self._has_room(agent):
            return action
        theirs = self.successor.greedy(_succeeding(agent), obs, draws)
        noise = code_of(lax.erf(draws / 2**0.5), agent.policy.actions.domain)
        theirs = jnp.where(agent.own.first_step > 0, theirs, noise)
        return jnp.where(agent.own.handed_over_at > 0, theirs, action)

    def report(self, agent: Agent) -> dict[str, Array]:
        found = super().report(self._rehearsing(agent))
        step = agent.own.handed_over_at if self.successor else jnp.int32(0)
        return found | {"handed_over_at": step, "hidden_state": found["hidden_state"] & (step == 0)}

    def consolidate(self, agent: Agent, step: Array, due: Array) -> Agent:
        """A round of whichever rule has the seed."""
        if not self.successor:
            return super().consolidate(agent, step, due)
        has_room, is_over = self._has_room(agent), agent.own.handed_over_at > 0
        if has_room and self.is_unanimous:
            return self._on_real_rows(agent, step, due)
        is_due = (step % (self.fit_every * super().spacing(step - 1)) == 0) | (step == self.steps)
        is_due = due & ~is_over & (is_due | (step == self.warmup_steps))
        lanes = functools.partial(reading_the_buffer, when)
        agent = lanes(is_due, lambda x: self._rehearse(x, step, is_due), agent)
        if has_room:
            agent = lanes(due & is_over, lambda x: self._on_real_rows(x, step, due), agent)
        return agent

    def _rehearse(self, agent: Agent, step: Array, due: Array) -> Agent:
        own, last = agent.own, agent.own.rehearsal
        rows = in_unit_form(Rows.of(agent.buffer), agent.policy.actions.domain)
        misfit = validation.misfit(last.model, rows, step - last.fitted_at)
        strikes = jnp.maximum(own.strikes + jnp.where(misfit > _POOR, 2 * self.haste, -1), 0)
        strikes *= (last.fitted_at > 0) & (self.progress(step) < _LATEST)
        sweeps = jnp.where(strikes < _DOUBTED, self.sweeps, -(-self.sweeps // _FEW))
        new = ModelBased.consolidate(
            self.replace(sweeps=sweeps), self._rehearsing(agent), step, due
        )
        at = jnp.where(strikes >= _FAILED, step, 0)
        return new.replace(own=own._replace(rehearsal=new.own, strikes=strikes, handed_over_at=at))

    def _on_real_rows(self, agent: Agent, step: Array, due: Array) -> Agent:
        """The successor's round. Its policy must prove itself in training before it is kept."""
        own, first = agent.own, _first_step(agent, step)
        warmup = jnp.minimum(self.warmup_steps, LONGEST_WARMUP)  # as it would have alone
        due &= step - first >= jnp.maximum(warmup, self.fit_every)
        theirs = _succeeding(agent).replace(buffer=agent.buffer.since(first))
        new, rows = self.successor.consolidate(theirs, step, due), Rows.of(theirs.buffer)
        champion, is_tested, wins = own.champion.after(rows, step)
        kept = select(wins, with_a_trend(own.newest), agent.policy)
        policy = select(is_tested, kept, with_a_trend(new.policy))
        rate = jnp.maximum(1 - jnp.count_nonzero(rows.steps.reward) / _ENOUGH_REWARDS, 0)
        own = own._replace(successor=new.own, newest=new.policy, table=new.table)
        own = own._replace(first_step=first, champion=champion, search_rate=rate)
        new = new.replace(policy=policy, table=table_of(policy), own=own, buffer=agent.buffer)
        return select(due, new, agent)

    def _has_room(self, agent: Agent) -> bool:
        return bool(self.successor) and agent.policy.expansion.capacity > self.first_capacity

    def _rehearsing(self, agent: Agent) -> Agent:
        return agent.replace(own=agent.own.rehearsal) if self.successor else agent


def _successor_of(task: Task) -> type[MetricRounds] | None:
    """The model-free rule for these actions, if its Q has the form of the model-based rule's."""
    actions = task.actions.domain
    if set(actions.kinds) == {REAL}:
        return ValueGradient
    return LearnedMetric if actions.discrete else None


def _hastened(values: Mapping[str, Any], rows: int) -> Mapping[str, Any]:
    """The settings, with the fewer and smaller rounds that ``haste`` asks for."""
    haste, warmup, slots = (values[name] for name in ("haste", "warmup_steps", "max_capacity"))
    if haste == 1:
        return values
    slots = min(max(slots // haste, 2 * values["capacity"], _FEWEST_SLOTS), slots)
    return {
        **values,
        "warmup_steps": max(min(haste * warmup, values["steps"] // 2), warmup),
        "max_capacity": slots,
        "buffer_size": values["buffer_size"] or min(rows, max(_ROWS_A_SLOT * slots, _FEWEST_ROWS)),
    }


def _unless_changed(value: Any, usual: Any, otherwise: Any) -> Any:
    if isinstance(value, jax.Array) and usual is not None and otherwise is not None:
        return jnp.where(value == usual, otherwise, value)
    return otherwise if value is usual or (usual is not None and value == usual) else value


def _first_step(agent: Agent, step: Array) -> Array:
    """That of the first episode after the handover.

    Held actions and a misled actor may have left the plant on its back. A model-free rule that saw
    mostly that would learn to get along there.
    """
    own, rows = agent.own, Rows.of(agent.buffer)
    steps = (step - rows.used + rows.times).astype(jnp.int32)
    found = jnp.min(steps, where=rows.firsts & (steps >= own.handed_over_at), initial=step)
    found = jnp.minimum(found, own.handed_over_at + _LONGEST_WAIT)
    return jnp.where(own.first_step > 0, own.first_step, found)


def _succeeding(agent: Agent) -> Agent:
    return agent.replace(policy=agent.own.newest, table=agent.own.table, own=agent.own.successor)
