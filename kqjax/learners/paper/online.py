"""The frame around the paper's three rules: replay, the step itself, KOMP, and a guard."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kqjax.core.errors import InputError
from kqjax.core.lanes import select, when_any
from kqjax.core.settings import COUNT, UNIT, part, setting
from kqjax.envs.task import Task
from kqjax.learners import replay
from kqjax.learners.agent import DIVERGED, HEALTHY, Agent
from kqjax.learners.paper import temporal
from kqjax.learners.paper.temporal import Backup, Rates, Schedule, Update
from kqjax.learners.replay import Buffer, Transition
from kqjax.learners.rule import Rule
from kqjax.learners.values import QValues
from kqjax.rkhs import lockstep, strips
from kqjax.rkhs.absorb import Change, absorb, catch_up, extent, in_order
from kqjax.rkhs.expansion import KernelExpansion, refresh
from kqjax.rkhs.gpu import program, update
from kqjax.rkhs.strips import Strips

_DEFAULT_BUFFER = 100_000
_SLOTS_A_SAMPLE = 8  # of a batch, at least
_NARROWEST = 64  # slots
_RUNAWAY = 20  # times the largest return that the rewards allow


class Draws(NamedTuple):
    """The random numbers of one update."""

    replay: Array  # [batch] in [0, 1)
    softmax: Array  # [batch] in [0, 1)
    starts: Array | None  # the codes that the search starts from, unless it takes the grid


class OnlineRule(Rule):
    """A rule like the paper's, with one update for each step. Write ``gradient_step``.

    Replay, the rates, the search for the best action and KOMP come with it. Set
    ``atoms_per_sample`` if a step adds more than one atom for each transition.
    """

    schedule: Schedule = part()
    replay: str = setting("none", str, choices=("none", "uniform", "prioritized"))
    priority_exponent: float = setting(1.0, float, UNIT)
    batch_size: int = setting(1, int, "[1, 1024]")
    action_search: str = setting("grid", str, choices=("grid", "random"))
    refresh_every: int = setting(1000, int, COUNT)

    atoms_per_sample: ClassVar[int] = 1

    def gradient_step(self, z: Any, batch: Transition, backup: Backup, rates: Rates) -> Update:
        """The points and weights of the atoms that one step adds, and the next ``z``.

        Args:
            z: the rule's own state. It starts as 0, unless ``init`` gives ``agent.own`` another.
            batch: the transitions' ``point`` (s, a), ``reward``, ``terminal`` and ``exploratory``.
            backup: their ``error`` δ, ``q``, ``next_point`` (s′, a′) and ``discount``.
            rates: the ``step_size`` α and the ``averaging_rate`` β.
        """
        raise NotImplementedError

    @classmethod
    def defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        slots = _SLOTS_A_SAMPLE * given.get("batch_size", 1)
        return super().defaults(task, given) | {
            "capacity": min(max(256, slots), given.get("max_capacity", 32768)),
            "max_capacity": max(2048, slots, given.get("capacity", 0)),
        }

    @classmethod
    def buffer_rows(cls, values: Mapping[str, Any]) -> int:
        if values["replay"] == "none":
            return super().buffer_rows(values)
        return values["buffer_size"] or _DEFAULT_BUFFER

    def check(self, task: Task, steps: int) -> None:
        super().check(task, steps)
        if self.batch_size > 1 and self.replay == "none":
            raise InputError('a batch_size above 1 needs replay = "uniform" or "prioritized"')
        if self.schedule.step_size * self.regularizer >= 1:
            raise InputError("step_size × regularizer must be below 1")
        if self.approximator.capacity <= self.headroom:
            raise InputError(
                f"capacity ({self.approximator.capacity}) must exceed the {self.headroom} "
                "atoms of one update"
            )

    def idle_settings(self, task: Task) -> dict[str, str]:
        idle, schedule = super().idle_settings(task), self.schedule
        if self.replay != "prioritized":
            idle["priority_exponent"] = 'replay is not "prioritized"'
        if self.replay == "none":
            idle["buffer_size"] = 'replay is "none"'
        if not (schedule.step_size_decay or schedule.averaging_rate_decay):
            idle["decay_steps"] = "neither rate decays"
        return idle | ({"action_search": idle["ascent_steps"]} if "ascent_steps" in idle else {})

    def lost_steps(self, task: Task, steps: int) -> str | None:
        if self.warmup_steps < steps:
            return None
        return "all steps are warm-up steps, so nothing is learned. Raise steps"

    @property
    def period(self) -> int:
        return self.refresh_every

    @property
    def headroom(self) -> int:
        return self.atoms_per_sample * self.batch_size

    def workspace(self, slots: int, held_out: int) -> int:
        return super().workspace(slots, held_out + self.batch_size)

    def narrower(self, slots: int) -> dict[int, int]:
        """Its atoms fill the slots from the front."""
        widths = (n for n in (slots // 4, slots // 2) if n >= max(_NARROWEST, 4 * self.headroom))
        return {n: n - self.headroom for n in widths}

    def init(self, task: Task, key: Array) -> Agent:
        prioritized = self.replay == "prioritized"
        buffer = Buffer.empty(self.rows, task.obs_size, task.actions.domain.width, prioritized)
        return super().init(task, key).replace(own=jnp.zeros(()), buffer=buffer)

    def draw(self, task: Task, keys: Array) -> Draws:
        domain, starts = task.actions.domain, None
        if self.action_search == "random" and not domain.discrete:
            shape = (self.approximator.action_starts, domain.dimension)
            starts = domain.from_uniform(jax.random.uniform(keys[2], shape))
        return Draws(
            replay=jax.random.uniform(keys[0], (self.batch_size,)),
            softmax=jax.random.uniform(keys[1], (self.batch_size,)),
            starts=starts,
        )

    def act(self, agent: Agent, obs: Array, draws: Draws) -> Array:
        return agent.maximum(obs, draws.starts)[0]

    def observe(
        self, agent: Agent, transition: Transition, step: Array, draws: Draws
    ) -> tuple[Agent, Array | None]:
        if self.replay == "none":
            if self.approximator.bandwidth is None:
                agent = agent.replace(buffer=replay.add(agent.buffer, transition))
            batch = jax.tree.map(lambda x: x[None], transition)
            agent, backup = self.learn(agent, batch, step, draws)
            return agent, backup.greedy[0]

        best = weight = None
        if self.replay == "prioritized":
            latest = temporal.back_up(
                self.values, agent, transition, draws.starts, draws.softmax[0]
            )
            best, weight = latest.greedy, replay.priority(latest.error, self.priority_exponent)
        buffer = replay.add(agent.buffer, transition, weight)
        index, batch = replay.sample(buffer, draws.replay)
        agent, backup = self.learn(agent, batch, step, draws)
        weights = replay.priority(backup.error, self.priority_exponent)
        return agent.replace(buffer=replay.reprioritize(buffer, index, weights)), best

    def learn(
        self, agent: Agent, batch: Transition, step: Array, draws: Draws
    ) -> tuple[Agent, Backup]:
        """One pass of the loop of Algorithm 1 or 3, on a batch, up to the change of Q."""
        rates = self.schedule.rates(agent.rewards, step - self.warmup_steps)
        backup = _back_up_batch(self.values, agent, batch, draws)
        points, weights, z = self.gradient_step(agent.own, batch, backup, rates)

        # A seed that stops takes steps of zero, so it keeps its last Q and slows no other lane.
        diverging = (agent.fault == HEALTHY) & _runaway(self.values, agent, backup)
        fault = jnp.where(diverging, DIVERGED, agent.fault)
        active = (fault == HEALTHY) & (step >= self.warmup_steps)
        change = Change(
            decay=jnp.where(active, rates.step_size * self.regularizer, 0),
            points=jnp.where(active, points, 0),
            weights=jnp.where(active, weights / self.batch_size, 0),
            allowance=jnp.where(active, rates.budget, 0) ** 2,
            due=jnp.array(False),
        )
        agent = agent.replace(
            deferred=change,
            own=select(active, z, agent.own),
            fault=fault,
            loss_sum=agent.loss_sum + jnp.where(active, 0.5 * jnp.mean(backup.error**2), 0),
            loss_count=agent.loss_count + active,
        )
        return agent, backup

    def warmed(self, agent: Agent) -> Agent:
        agent = agent.with_expansion(in_order(agent.policy.expansion))
        return agent.replace(cache=strips.cut(agent.policy.expansion.root))

    def catch_up(self, agent: Agent) -> Agent:
        old, owed = absorb(agent.policy.expansion, agent.deferred, agent.cache or ())
        limit = self.approximator.max_capacity - self.headroom

        def work(carry: tuple[KernelExpansion, Array, Strips]) -> tuple:
            f = catch_up(carry[0], owed, limit)
            rows = jnp.maximum(extent(carry[0]), extent(f))
            table = agent.policy.replace(expansion=f).table()
            return f, table, strips.renew(carry[2], f.root, rows)

        f, table, cut = when_any(owed.due, work, (old, agent.table, agent.cache or ()))
        cache = None if agent.cache is None else cut
        return agent.replace(policy=agent.policy.replace(expansion=f), table=table, cache=cache)

    def catch_up_once(self, agent: Agent) -> Agent:
        f, limit = agent.policy.expansion, self.approximator.max_capacity - self.headroom
        own, plain = (partial(x, f, agent.deferred, limit) for x in (update.apply, lockstep.trip))
        f, rest = program.if_on_a_gpu(own, plain) if update.serves(f, agent.deferred) else plain()
        return agent.with_expansion(f).replace(deferred=rest)

    def update(self, agent: Agent, step: Array, due: Array) -> Agent:
        return agent.with_expansion(refresh(agent.policy.expansion, due))


def _back_up_batch(values: QValues, agent: Agent, batch: Transition, draws: Draws) -> Backup:
    def one(t: Transition, uniform: Array) -> Backup:
        return temporal.back_up(values, agent, t, draws.starts, uniform)

    if len(draws.softmax) > 1:
        return jax.vmap(one)(batch, draws.softmax)
    # vmap would turn slices into gathers, and vector products into slower matrix ones.
    backup = one(jax.tree.map(lambda x: x[0], batch), draws.softmax[0])
    return jax.tree.map(lambda x: x[None], backup)


def _runaway(values: QValues, agent: Agent, backup: Backup) -> Array:
    """Whether Q is far past any return that the rewards so far allow, or is not a number."""
    low, high = agent.rewards.returns(values.discount)
    scale = high - low + jnp.abs(agent.policy.prior)
    for bound in values.bounds(agent.rewards, agent.policy.actions.domain):
        scale = jnp.maximum(scale, jnp.where(jnp.isfinite(bound), jnp.abs(bound), 0))
    if values.softmax_sharpness is not None:
        offset = 1 + jnp.abs(jnp.log(agent.policy.actions.domain.volume))
        scale += offset / (values.softmax_sharpness * (1 - values.discount))
    return ~jnp.all((jnp.abs(backup.q) <= _RUNAWAY * scale) & jnp.isfinite(backup.error))
