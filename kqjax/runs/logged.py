"""Learning from logged transitions, with no environment."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kqjax.config import retired, unused
from kqjax.config.config import Config, plain_values, specs
from kqjax.config.configure import from_settings, parse_all, refuse_others
from kqjax.core.errors import InputError, TrainingWarning, suggest, told
from kqjax.core.settings import number
from kqjax.engines import memory as budget
from kqjax.envs.task import MOST_OBSERVATIONS
from kqjax.learners import AUTO, RULES, replay
from kqjax.learners.model_based import ModelBased
from kqjax.logs.cells import find_column
from kqjax.logs.log import Log
from kqjax.logs.read import read_log
from kqjax.offline import safety, segments, structure, verdict
from kqjax.offline.segments import FOR_THE_VERDICT, Steps
from kqjax.offline.structure import Fixed, Structure
from kqjax.offline.study import FEWEST_TO_SPLIT, Made, Study
from kqjax.offline.verdict import Verdict
from kqjax.policies.guards import Guard
from kqjax.policies.policy import Policy, Provenance
from kqjax.rkhs.domain import CATEGORY
from kqjax.runs.estimate import estimate
from kqjax.storage.fit_folder import FitFolder, objection_to
from kqjax.training.plan import Plan

_MOST_ROWS, _MOST_MODELLED = 100_000, 50_000
_ROUNDS = 10  # of a rule that fits Q
_SETTINGS = (
    *("rule", "discount", "regularizer", "prior", "value_min", "value_max", "softmax_sharpness"),
    *("bandwidth", "bandwidth_scale", "capacity", "sweeps", "novelty", "relative_budget"),
    *("action_starts", "ascent_steps", "buffer_size", "pessimism", "kernel"),
    *("trace_decay", "metric_exponent", "metric_radius"),
)


def fit(
    log: Any,
    *,
    action_space: Any = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    memory: int | str | None = None,
    hold: int | None = None,
    angles: Sequence[int | str] | None = None,
    robustness: float = 1.0,
    **settings: Any,
) -> Policy:
    """A policy from logged transitions: ``fit(read_log(...))``.

    It starts from a clone of the logger, and improves that in a kernel model of the log as far as
    the model follows held-out segments. A verdict on those is kept in ``out``.

    Args:
        log: from ``read_log``, or whatever that reads without column names, such as a dict of
            ``observations``, ``actions``, ``rewards``, ``next_observations`` and ``terminals``.
        action_space: a gymnax or Gymnasium space. By default, integer ``actions`` are discrete,
            and others lie in the smallest box that holds them.
        out: a folder for the policy, the verdict and an ``estimate``. One that holds a fit is
            refused, unless ``overwrite``.
        memory, hold, angles: the past steps that the policy remembers, the rows that it holds an
            action for, and the observations that are angles. By default the held-out error
            chooses them.
        robustness: from 0 to 1, how far the gain, delay and load of the plants that a controller
            with set points is tuned in differ from the model's.
        settings: those of the rules that do not concern an environment.

    Warns:
        TrainingWarning: if the policy is worse than the logger, or the log cannot tell.

    Returns:
        The ``Policy``.

    Raises:
        InputError: if the data cannot be used, a setting is bad, or ``out`` is taken.
    """
    retired.refuse(settings)
    for name in settings:
        if name not in _SETTINGS:
            raise InputError(f"fit has no setting '{name}'.{suggest(name, _SETTINGS)}")
    given, folder = parse_all(settings), None if out is None else FitFolder(out)
    if folder:
        folder.refuse_if_taken(overwrite)
    with told() as said:
        if isinstance(log, Log):
            said += log.warnings
        else:
            log = read_log(log, action_space=action_space)
        fixed = _fixed(log, memory, hold, angles)
        robustness = number("robustness", robustness, float, "[0, 1]")
        policy, report, pictures = fitted(log, fixed, given, robustness)
        if (found := Verdict(**report["verdict"])).outcome in (verdict.WORSE, verdict.UNKNOWN):
            _warn(str(found) + ". It is a copy of the logger" * (report["origin"] == "clone"))
    if folder:
        report |= {"warnings": said}
        folder.save(policy, report, pictures)  # first, so that nothing which follows can lose it
        discount = report["settings"]["discount"] ** (
            1 / (policy.memory.hold if policy.memory else 1)
        )
        # The verdict has already said what the log cannot tell.
        with warnings.catch_warnings(action="ignore", category=TrainingWarning):
            value = estimate(
                policy, log, discount=discount, horizon=min(round(2 / (1 - discount)), 200)
            )
        folder.save(policy, report | {"estimate": dataclasses.asdict(value)}, pictures)
    return policy


def _warn(message: str) -> None:
    warnings.warn(message, TrainingWarning, stacklevel=2)


def _fixed(log: Log, memory: Any, hold: Any, angles: Any) -> Fixed:
    names = log.task.observations.labels("observation")
    if angles is not None:
        angles = [angles] if isinstance(angles, str | int) else angles
        angles = [
            find_column(x, names, "the observations")
            if isinstance(x, str)
            else number("angles", x, int, f"[0, {len(names) - 1}]")
            for x in angles
        ]
    if memory not in (None, "auto"):
        memory = number("memory", memory, int, f"[0, {MOST_OBSERVATIONS}]")
    return Fixed(
        None if memory == "auto" else memory, None if hold is None else number("hold", hold), angles
    )


def fitted(
    log: Log, fixed: Fixed, given: dict[str, Any], robustness: float
) -> tuple[Policy, dict[str, Any], Any]:
    """The policy, the content of fit.json, and the held-out segments to draw."""
    named, has_a_model = list(given), CATEGORY not in log.task.observations.domain.kinds
    if given.setdefault("rule", AUTO) == AUTO:
        given["rule"] = "model-based" if has_a_model else "least-squares"
        refuse_others(given, specs(given["rule"]))
    by_model = given["rule"] == "model-based"
    steps = segments.of_log(
        log, given.pop("buffer_size", None) or (_MOST_MODELLED if by_model else _MOST_ROWS)
    )
    modelled = steps if len(steps.row) <= _MOST_MODELLED else segments.of_log(log, _MOST_MODELLED)
    chosen = _structure(log, modelled, fixed)
    task = log.task.remembering(chosen.memory) if chosen.memory else log.task
    seen = segments.remembered(steps, chosen.memory)
    if len(seen.row) < 2:
        raise InputError(f"no run of the log is longer than hold ({fixed.hold} rows)")
    learned = seen
    if has_a_model and len(seen.row) > FEWEST_TO_SPLIT:
        learned = seen.where(~np.isin(seen.row, modelled.within(FOR_THE_VERDICT).row))
    sizes = dict.fromkeys(("steps", "buffer_size", "warmup_steps"), len(learned.row))
    rule = RULES.find(given["rule"])
    config = from_settings(rule.log_defaults(task, given | sizes) | given | sizes, task)
    unused.warn(config, named)
    budget.largest_wave(
        config.plan, config.plan.rule.slots, 1, budget.free_bytes(jax.local_devices()[:1], None)
    )

    study, obstacles = _study(log, modelled, chosen)
    if study and isinstance(learner := config.plan.rule, ModelBased):
        like = learner.init(task, jnp.zeros(2, jnp.uint32)).policy
        made = study.controller(learner, like, robustness)
        if not np.isfinite(made.policy.q_at(jnp.r_[seen.obs[0], seen.action[0]])):
            raise InputError("the fit diverged. Scale the data down")
    else:
        made = _by_sweeps(config, learned)
    found = Verdict(verdict.UNKNOWN, reasons=tuple(obstacles))
    if study:
        found = study.verdict(made, obstacles)
    if len(steps.row) < len(log):
        _warn(
            f"the fit uses {len(steps.row):,} of {len(log):,} transitions, evenly spread. "
            "For more, raise buffer_size"
        )
    policy = made.policy.replace(
        seen=jnp.asarray(safety.seen(log, seen, chosen.memory), float),
        guard=Guard(fallback=safety.fallback(log, steps)),
        provenance=Provenance(log.sample_time, objection_to(found.outcome)),
    )
    values = plain_values(config)
    report = {
        "transitions": len(log),
        "used": len(steps.row),
        "episodes": int(log.starts.sum()),
        "left_out": log.left_out,
        "sample_time": log.sample_time,
        "settings": {
            x: str(values[x]) if values[x] in (np.inf, -np.inf) else values[x]
            for x in _SETTINGS
            if x in values
        },
        "train_loss": made.losses,
        "inputs": policy.readings.labels("observation"),
        "chosen": structure.in_words(chosen.memory) + _of_loops(policy, log),
        "origin": made.origin,
        "loops": study and study.loops(made),
        "verdict": dataclasses.asdict(found),
    }
    return policy, report, study and study.pictures(made.policy)


def _of_loops(policy: Policy, log: Log) -> list[str]:
    """A load may call for more than the logger ever did, so the range is worth a look."""
    domain, said = policy.actions.domain, ["sums its errors"]
    for i, name in enumerate(policy.actions.labels("action")):
        low, high = domain.least[i], domain.greatest[i]
        said.append(f"keeps '{name}' from {low:.4g} to {high:.4g}")
        if 1 in (np.sum(log.actions[:, i] == low), np.sum(log.actions[:, i] == high)):
            said[-1] += ", as logged. If it can go further, give its limits: a load may need them"
    return said if policy.loops else []


def _structure(log: Log, steps: Steps, fixed: Fixed) -> Structure:
    """What the policy is to make of its readings."""
    if CATEGORY in log.task.observations.domain.kinds:
        if any([fixed.memory, fixed.angles, (fixed.hold or 1) > 1]):
            raise InputError("memory, hold and angles need observations that are all numbers")
        return Structure(None, True)
    set_points = [x.set_point for x in log.goal.tracked] if log.goal else []
    return structure.choose(log.task, steps, set_points, fixed)


def _study(log: Log, steps: Steps, chosen: Structure) -> tuple[Study | None, list[str]]:
    """The log's model, if it can have one, and what is known to stand in the way of a verdict."""
    if CATEGORY in log.task.observations.domain.kinds:
        return None, [
            "it has discrete observations, which the model cannot predict. Try the policy out"
        ]
    obstacles = []
    if np.ptp(log.rewards) == 0 and not log.terminated.any():
        obstacles.append(
            f"every reward is {log.rewards[0]:g} and no episode terminates, so the log shows no "
            "action to be better than another. Log some failures too, and mark them as terminal"
        )
    return Study.of(log, segments.remembered(steps, chosen.memory), chosen), obstacles


def _by_sweeps(config: Config, steps: Steps) -> Made:
    policy, fault, losses = _swept(config.plan, steps.transitions())
    if fault:
        raise InputError("the fit diverged. Raise regularizer, or scale the data down")
    if policy.expansion.overflows:
        _warn(
            f"the dictionary was full at capacity = {config.capacity}. "
            "If the policy is poor, raise it"
        )
    return Made(policy.trimmed(), "fit of Q", np.asarray(losses).tolist())


@jax.jit
def _swept(plan: Plan, data: replay.Transition) -> tuple[Any, Array, Array]:
    """The policy, whether it diverged, and each round's loss."""
    rule, due = plan.rule, jnp.array(True)
    start = rule.init(plan.task, jnp.zeros(2, jnp.uint32))
    buffer = start.buffer.replace(rows=replay.pack(data), added=jnp.int32(len(data.reward)))
    start = start.replace(buffer=buffer, rewards=start.rewards.including(data))
    start = rule.after_the_warmup(start, due)

    def one_round(agent: Any, step: Array) -> tuple[Any, Array]:
        after = rule.update(agent, step, due)
        return after, after.loss_sum - agent.loss_sum

    end, losses = lax.scan(one_round, start, rule.period * jnp.arange(1, _ROUNDS + 1))
    return end.policy, end.fault, losses
