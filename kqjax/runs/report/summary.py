"""What is said of a run: summary.json, the ranking of a sweep, and warnings."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from kqjax.learners import RULES
from kqjax.learners.agent import BAD_ENVIRONMENT
from kqjax.learners.rule import Rule
from kqjax.runs.report import verdict
from kqjax.runs.report.statistics import bootstrap_interval, interquartile_mean
from kqjax.runs.report.verdict import Trouble
from kqjax.storage.checkpoint import FORMAT, Record
from kqjax.storage.folder import COLUMNS
from kqjax.storage.parts import Parts

CHOSEN = ("bandwidth", "prior", "value_min", "value_max", "capacity")
EVALUATION = (  # a report may lack any of them
    *("eval_horizon", "cut_episodes", "eval_steps", "eval_error", "action_change"),
    *("random_return", "constant_return", "model_error", "model_drift", "short_horizon"),
)
_MOST_NAMED = 10  # seeds, in one warning


def summarize(parts: Parts) -> dict[str, Any]:
    """Plain JSON, with null for whatever is not a finite number."""
    records, results = parts.records, []
    for index, (record, job) in enumerate(parts.jobs):
        if not record.latest:
            continue
        latest, (point, seed) = (
            {k: x.tolist() for k, x in _latest(record, job).items()},
            record.jobs[job],
        )
        results.append(
            {"index": index, "seed": seed, "settings": point}
            | {name: latest[name] for name in COLUMNS[2:]}
            | {"stopped_at": latest["stopped_at"] if latest["stopped_at"] >= 0 else None}
            | {name: latest.get(name) for name in EVALUATION}
            | {"chosen": {name: latest.get(name) for name in CHOSEN}}
            | {"tracking": record.loops[job] if job < len(record.loops) else None}
            | {"troubles": [x.kind for x in troubles(record, job)]}
        )
    clocks = ("compile_seconds", "train_seconds", "evaluation_seconds")
    summary = {
        "format": FORMAT,
        "env": ", ".join(dict.fromkeys(x.settings["env"] for x in records)),
        "rule": ", ".join(dict.fromkeys((x.retired or x.settings)["rule"] for x in records)),
        "choice": "; ".join(dict.fromkeys(x.choice for x in records if x.choice)),
        "step": min(x.step for x in records),
        "steps": min(x.settings["steps"] for x in records),
        "seeds": records[0].seeds,
        "grid": parts.grid,
        **{name: sum(getattr(x, name) for x in records) for name in clocks},
        "machine": records[0].machine,
        "results": results,
        "ranking": ranking(parts),
        "warnings": [line for x in records for line in warnings(x)],
        "advice": [line for x in records for line in advice(x)],
    }
    return _finite(summary)


def ranking(parts: Parts) -> list[dict[str, Any]]:
    """The grid's points, best first, by the interquartile mean of the last greedy returns."""
    count, rows = len(parts.records[0].seeds), []
    for index, (record, first) in list(enumerate(parts.jobs))[::count]:
        if record.latest:
            jobs = slice(first, first + count)
            returns = record.latest["eval_return"][jobs].astype(float)
            rows.append(
                {
                    "settings": record.jobs[first][0],
                    "iqm": float(interquartile_mean(returns)),
                    "interval": list(bootstrap_interval(returns)),
                    "stopped": int((record.latest["stopped_at"][jobs] >= 0).sum()),
                    "indices": list(range(index, index + count)),
                }
            )
    return sorted(rows, key=lambda row: -row["iqm"])


def troubles(record: Record, job: int) -> list[Trouble]:
    """Likely causes come first."""
    if not record.latest:
        return []
    settings, latest, found = record.retired or record.settings, _latest(record, job), []
    rule: Any = RULES.get(settings["rule"], Rule)  # a user's own is not imported for this
    if latest["stopped_at"] >= 0:
        is_ours, where = latest["fault"] != BAD_ENVIRONMENT, f"at step {latest['stopped_at']}"
        found.append(
            Trouble("diverged", where, rule.if_diverged)
            if is_ours
            else Trouble("stopped when the environment gave NaN or infinity", where, "Mend it")
        )
    if latest["overflows"]:
        updates, setting = getattr(rule, "if_full", Rule.if_full)
        found.append(
            Trouble(
                f"had a dictionary that was full at max_capacity = {settings['max_capacity']}",
                f"the cheapest atoms went, beyond the budget, in {latest['overflows']} {updates}",
                f"If returns are poor, raise max_capacity or {setting}",
            )
        )
    if latest["stopped_at"] < 0 and record.step == settings["steps"]:
        steps, returns = (record.metrics[key][job] for key in ("step", "eval_return"))
        other = verdict.other_rule(settings["rule"], record.space("observations").domain)
        if job < len(record.loops):  # the curve is of the actor that gathered the steps
            latest["eval_return"] = np.array(record.loops[job]["eval_return"], float)  # None is NaN
            latest["hidden_state"], own = False, np.array([latest["eval_return"]])
            found += verdict.troubles(latest, steps[-1:], own, other)
            return found + verdict.cost_of_tracking(latest, returns[-1])
        found += verdict.troubles(latest, steps, returns, other)
    return found


def objection(record: Record, job: int) -> str:
    """To putting this job's policy on a plant."""
    if record.settings.get("track") and job >= len(record.loops):
        return "its run has not ended, so it has no integral action yet. Resume the run"
    return next((f"it {x.kind}" for x in troubles(record, job) if x.is_grave), "")


def warnings(record: Record) -> list[str]:
    """One for each kind of trouble."""
    by_kind = defaultdict(list)
    for job in range(len(record.jobs)):
        for trouble in troubles(record, job):
            by_kind[trouble.kind].append((job, trouble))
    lines = [_said(record, [job for job, _ in found], found[0][1]) for found in by_kind.values()]
    if record.settings.get("eval_horizon") == "auto" and np.any(record.latest.get("cut_episodes")):
        lines.append(
            f"evaluation cut episodes that outlasted {record.latest['eval_horizon'].max()} "
            "steps, so eval_return covers only those steps. Set eval_horizon to choose the length"
        )
    return lines


def advice(record: Record) -> list[str]:
    """A controller that tracks has found its own memory."""
    jobs = np.flatnonzero(record.latest.get("hidden_state", ())).tolist()
    return [_said(record, jobs, verdict.HIDDEN_STATE)] if jobs and not record.loops else []


def _said(record: Record, jobs: list[int], first: Trouble) -> str:
    names = [
        f"seed {seed}" + "".join(f", {key}={value}" for key, value in point.items())
        for point, seed in (record.jobs[job] for job in jobs[:_MOST_NAMED])
    ]
    if len(jobs) == 1:
        return f"{names[0]} {first.kind}: {first.figures}. {first.cure}"
    listed = ("; " if record.grid else ", ").join(names) + " and more" * (len(jobs) > _MOST_NAMED)
    return (
        f"{len(jobs)} of {len(record.jobs)} seeds {first.kind} ({listed}). The first: "
        f"{first.figures}. {first.cure}"
    )


def _latest(record: Record, job: int) -> dict[str, Any]:
    return {key: values[job] for key, values in record.latest.items()}


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float | np.floating) and not math.isfinite(value) else value
