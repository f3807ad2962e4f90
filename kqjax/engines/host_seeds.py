"""The seeds of a Gymnasium task that one process trains, one after another.

The environment steps in Python. Between two of its steps lies one compiled call.
"""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kqjax.core.errors import TrainingWarning
from kqjax.core.flat_calls import FlatCalls
from kqjax.engines import engine, host_rollouts, memory
from kqjax.engines.engine import BARE, PLAIN, Clock, Work
from kqjax.envs import running_statistics
from kqjax.envs.device import Outcome
from kqjax.envs.host import HostEnv
from kqjax.envs.task import HostTask, Task
from kqjax.learners.replay import Transition
from kqjax.storage import states
from kqjax.storage.states import Arrays
from kqjax.training import evaluation, step
from kqjax.training.plan import Plan
from kqjax.training.state import State, cut_short, fresh, grow, restarted

TRAINING, EVALUATION, HELD_OUT = range(3)  # a seed's three series of episodes
_SEGMENT = 256  # steps whose random numbers are drawn at once
_STOPPED, _CROWDED, _DUE = range(-3, 0)  # the flags that follow an action; see ``_ahead``


@dataclasses.dataclass
class Job:
    plan: Plan
    seed: int
    state: State
    env: HostEnv
    displaced: bool = True  # the environment is not where this job's episode left it
    restored: bool = False  # from a checkpoint, and has not stepped since
    eval_steps: int = 0
    held_out: Transition | None = None
    scores: dict[str, Any] = dataclasses.field(default_factory=dict)


class HostSeeds:
    def __init__(self, work: Work, free: float) -> None:
        task = work.plans[0].task
        assert isinstance(task, HostTask)
        self.clock, self._task, self._how, self._free = Clock(PLAIN), task, work.evaluation, free
        self._count, self._numbers = len(work.seeds), work.numbers
        self._jobs = [self._job(work, index) for index in range(self._count)]

    def run_to(self, target: int) -> None:
        for job in self._jobs:
            self._train(job, target)

    def evaluate(self) -> None:
        """The part of a report that uses the simulator. It may fail, so it changes no state."""
        for job in self._jobs:
            horizon = self._how.horizon(self._task, job.env.longest)
            job.scores = dict.fromkeys(("eval_return", "eval_error", "action_change"), np.nan)
            job.scores |= {"eval_horizon": horizon, "cut_episodes": 0}
            if self._how.held_out_steps and job.held_out is None:
                walks = self._borrow(job, self._task, HELD_OUT)
                actions, shape = self._task.actions.domain, self._how.held_out_shape
                job.held_out = host_rollouts.held_out(walks, actions, *shape, job.seed)
                job.eval_steps += walks.steps
            if self._how.eval_episodes:
                trials, controller = self._trials(job), host_rollouts.greedy(job.state.policy)
                wanted = [(controller, i) for i in range(self._how.eval_episodes)]
                job.scores |= self._play(trials, horizon, wanted).scores()
                job.eval_steps += trials.steps

    def baselines(self) -> list[dict[str, Any]]:
        rows = []
        for job in self._jobs:
            trials, horizon = self._trials(job), self._how.horizon(self._task, job.env.longest)
            play = functools.partial(self._play, trials, horizon)
            found = host_rollouts.baseline_returns(
                play, self._task.actions, self._how.eval_episodes
            )
            job.eval_steps += trials.steps
            rows.append(found | {"eval_steps": job.eval_steps})
        return rows

    def report(self) -> list[dict[str, Any]]:
        rows = []
        for job in self._jobs:
            job.state, row = self._call(_report, job, job.held_out)
            rows.append(jax.device_get(row) | job.scores | {"eval_steps": job.eval_steps})
        return rows

    def snapshot(self) -> list[dict[str, Any]]:
        width = self._task.actions.domain.width
        return [
            {name: states.storable(x) for name, x in states.flatten(job.state).items()}
            | {
                "host.episode": job.env.episode,
                "host.length": len(job.env.codes),
                "host.actions": np.array(job.env.codes, job.state.obs.dtype).reshape(-1, width),
                "host.capacity": job.state.agent.slots,
                "host.longest": job.env.longest,
                "host.eval_steps": job.eval_steps,
                "host.statistics": running_statistics.read(job.env.env),
            }
            for job in self._jobs
        ]

    def adopt(self, plans: list[Plan]) -> None:
        """``plans`` are those of all processes' jobs. The environments stay where they are."""
        old, self.clock = self.clock, Clock(PLAIN)
        self.clock.carry_on_from(old)
        for job, number in zip(self._jobs, self._numbers, strict=True):
            job.plan = _as_arrays(plans[number].replace(task=job.plan.task))
            job.state = self._call(_adopted, job)

    def close(self) -> None:
        for job in self._jobs:
            if job.env.env is not self._task.env:  # that one may be the user's
                job.env.env.close()

    def _job(self, work: Work, index: int) -> Job:
        task, seed = self._task, work.seeds[index]
        env = HostEnv(task, task.make() if task.make else task.env, seed, TRAINING)
        plan = _as_arrays(work.plans[index])
        if not work.saved:
            args = (plan, np.uint32(seed))
            return Job(plan, seed, self.clock.compiled(_fresh, 0, *args)(*args), env)
        saved: Arrays = {name: x[index : index + 1] for name, x in work.saved.items()}
        mine = {name[5:]: x[0] for name, x in saved.items() if name.startswith("host.")}
        capacity = int(mine.get("capacity", states.saved_capacity(saved)))
        state = jax.tree.map(lambda x: jnp.array(x[0]), states.unflatten(plan, saved, capacity))
        env.episode, env.codes = int(mine["episode"]), list(mine["actions"][: mine["length"]])
        env.longest = int(mine.get("longest", 0))
        if len(mine.get("statistics", ())) == len(running_statistics.read(env.env)):
            running_statistics.write(env.env, mine.get("statistics", np.zeros(0)))
        return Job(plan, seed, state, env, restored=True, eval_steps=int(mine.get("eval_steps", 0)))

    def _train(self, job: Job, target: int) -> None:
        reached = int(job.state.step)
        if reached >= target or job.state.stopped_at >= 0:
            return
        self._take_turn(job)
        settled = max(int(job.plan.rule.warmup_steps), reached)
        while reached < target:
            segment = self._call(_draw, job)
            told = np.asarray(self._call(_next, job, segment))
            if told[_STOPPED]:
                return
            if told[_CROWDED]:
                self._grow(job)
                continue
            if reached == settled:  # or stored observations would come to mean something else
                running_statistics.freeze(job.env.env)
            end = min(target, reached - reached % _SEGMENT + _SEGMENT)
            end = min(end, settled) if reached < settled else end
            told, reached = self._steps(job, segment, told, end - reached), int(job.state.step)
            if told[_DUE]:
                self._update(job)

    def _steps(self, job: Job, segment: step.Noise, told: np.ndarray, count: int) -> np.ndarray:
        """Up to ``count``, while no flag is raised."""
        packed = np.zeros(len(told) + 2 * self._task.obs_size, told.dtype)
        capacity = job.state.agent.slots
        learn = FlatCalls(self.clock, capacity, _step, job.state, (job.plan, segment), packed)
        try:
            for _ in range(count):
                action = told[:_STOPPED]
                reward, final_obs, terminated, truncated, obs = job.env.step(action)
                parts: Any = (action, final_obs, obs, (reward, terminated, truncated))
                told = np.asarray(learn(np.concatenate(parts, dtype=told.dtype)))
                if told[_STOPPED] or told[_CROWDED] or told[_DUE]:
                    break
        finally:
            job.state = learn.state
        return told

    def _update(self, job: Job) -> None:
        job.state = self._call(_update, job)

    def _trials(self, job: Job) -> Any:
        """The environment that ``_play`` takes."""
        return self._borrow(job, self._task.bare, EVALUATION)

    _play: Any = staticmethod(host_rollouts.one_by_one)

    def _take_turn(self, job: Job) -> None:
        """Put the environment back in this job's episode. If that cannot be done, start anew."""
        displaced, env, state = job.displaced, job.env, job.state
        self._displace(env.env)
        if displaced and state.step == 0:
            job.state = state.replace(obs=jnp.asarray(env.start(0), float))
        elif displaced:
            # An endless episode would take ever longer to replay, at every turn.
            short = len(env.codes) <= self._how.horizon(self._task, env.longest)
            with running_statistics.frozen(env.env):
                obs = env.replay() if short or job.restored else None
            if obs is None or not np.array_equal(obs.astype(state.obs.dtype), state.obs):
                if job.restored:
                    message = (
                        f"seed {job.seed}: the environment does not repeat itself from a seed, so "
                        "a new episode starts"
                    )
                    warnings.warn(message, TrainingWarning, stacklevel=2)
                job.state = cut_short(state).replace(
                    obs=jnp.asarray(env.start(env.episode + 1), float),
                )
        job.displaced = job.restored = False

    def _borrow(self, job: Job, task: Task, series: int) -> HostEnv:
        # Running statistics belong to the environment that was trained in.
        env = job.env.env if running_statistics.wrappers(job.env.env) else self._task.env
        self._displace(env)
        return HostEnv(task, env, job.seed, series)

    def _displace(self, env: Any) -> None:
        for job in self._jobs:
            job.displaced |= job.env.env is env

    def _call(self, function: Any, job: Job, *more: Any) -> Any:
        args = (job.plan, job.state, *more)
        return self.clock.compiled(function, job.state.agent.slots, *args)(*args)

    def _grow(self, job: Job) -> None:
        """Each seed grows alone, so that its results do not depend on who shares its process."""
        capacity = job.plan.rule.next_slots(job.state.agent.slots)
        memory.largest_wave(job.plan, capacity, self._count, self._free, self._how.held_out_steps)
        job.state = _grown(job.state, capacity)


def _as_arrays(plan: Plan) -> Plan:
    """Or every call would convert each setting again."""
    return jax.tree.map(lambda x: jax.device_put(x[0]), engine.stacked([plan]))


_grown = jax.jit(grow, static_argnums=1)
_in_place = functools.partial(jax.jit, donate_argnums=1)
_bare = functools.partial(jax.jit, compiler_options=BARE)


@_bare
def _adopted(plan: Plan, state: State) -> State:
    old = state.agent
    return state.replace(agent=restarted(plan, old.buffer, old.rewards, old.fault, state.key, None))


@_bare
def _fresh(plan: Plan, seed: Array) -> State:
    return fresh(plan, jax.random.key(seed))


@_bare
def _draw(plan: Plan, state: State) -> step.Noise:
    """The random numbers of the segment that the next step lies in, and of one step more."""
    numbers = state.step - state.step % _SEGMENT + jnp.arange(_SEGMENT + 1)
    return jax.vmap(lambda n: step.noise(plan, state.key, n))(numbers)


@jax.jit
def _next(plan: Plan, state: State, segment: step.Noise) -> Array:
    return _ahead(plan, state, segment.at(state.step % _SEGMENT), False)


def _ahead(plan: Plan, state: State, noise: step.Noise, due: Any) -> Array:
    """The next action, then whether the seed has stopped, must grow, and must update first."""
    action = step.act(plan, step.choose(plan, state, noise), noise)
    flags = jnp.stack([state.stopped_at >= 0, step.crowded(plan.rule, state), due])
    return jnp.concatenate([action, flags])


def _step(state: State, fixed: tuple[Plan, step.Noise], packed: Array) -> tuple[State, Array]:
    """Learn from a step, and look ahead to the next. The state stays between two steps."""
    plan, segment = fixed
    width, size = plan.task.actions.domain.width, plan.task.obs_size
    action, final_obs, obs, rest = jnp.split(packed, np.cumsum([width, size, size]))
    outcome = Outcome(rest[0], final_obs, rest[1] > 0, rest[2] > 0, obs)
    due = step.until_due(plan.rule, state.step) == 1
    index = state.step % _SEGMENT
    noise = segment.at(index)
    state = step.learn(plan, step.choose(plan, state, noise), action, outcome, noise)
    state = step.catch_up(plan.rule, state)
    return state, _ahead(plan, state, segment.at(index + 1), due)


@_in_place
def _update(plan: Plan, state: State) -> State:
    return step.update(plan.rule, state, jnp.array(True))


@_in_place
def _report(plan: Plan, state: State, held_out: Transition | None) -> tuple[State, dict[str, Any]]:
    state, values = engine.status(plan, state)
    errors = (jnp.full((), jnp.nan),) * 2
    if held_out is not None:
        errors = evaluation.bellman_error(plan.rule, state.agent, held_out)
    return state, values | {"bellman_error": errors[0], "normalized_bellman_error": errors[1]}
