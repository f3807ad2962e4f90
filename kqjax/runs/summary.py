"""What is said of a run: summary.json, the ranking of a sweep, and warnings."""

import math
from typing import Any

import numpy as np

from kqjax.learners import RULES
from kqjax.learners.agent import BAD_ENVIRONMENT
from kqjax.runs import verdict
from kqjax.runs.statistics import bootstrap_interval, interquartile_mean
from kqjax.storage.checkpoint import FORMAT, Record
from kqjax.storage.folder import COLUMNS

CHOSEN = ("bandwidth", "prior", "value_min", "value_max", "capacity")
EVALUATION = (  # a report may lack any of them
    *("eval_horizon", "cut_episodes", "eval_steps", "eval_error", "action_change"),
    *("random_return", "constant_return", "model_error", "model_drift", "short_horizon"),
    "handed_over_at",
)


def summarize(record: Record) -> dict[str, Any]:
    """Plain JSON, with null for whatever is not a finite number."""
    results = []
    for job, (point, seed) in enumerate(record.jobs if record.latest else []):
        latest = {name: values[job].tolist() for name, values in record.latest.items()}
        results.append(
            {"index": job, "seed": seed, "settings": point}
            | {name: latest[name] for name in COLUMNS[2:]}
            | {"stopped_at": latest["stopped_at"] if latest["stopped_at"] >= 0 else None}
            | {name: latest.get(name) for name in EVALUATION}
            | {"chosen": {name: latest[name] for name in CHOSEN}}
        )
    summary = {
        "format": FORMAT,
        "env": record.settings["env"],
        "rule": record.settings["rule"],
        "step": record.step,
        "steps": record.settings["steps"],
        "seeds": record.seeds,
        "grid": record.grid,
        "compile_seconds": record.compile_seconds,
        "train_seconds": record.train_seconds,
        "evaluation_seconds": record.evaluation_seconds,
        "machine": record.machine,
        "results": results,
        "ranking": ranking(record),
        "warnings": warnings(record),
        "advice": advice(record),
    }
    return _finite(summary)


def ranking(record: Record) -> list[dict[str, Any]]:
    """The grid's points, best first, by the interquartile mean of the last greedy returns."""
    if not record.latest:
        return []
    count, rows = len(record.seeds), []
    for i, point in enumerate(record.points):
        jobs = slice(i * count, (i + 1) * count)
        returns = record.latest["eval_return"][jobs].astype(float)
        rows.append(
            {
                "settings": point,
                "iqm": float(interquartile_mean(returns)),
                "interval": list(bootstrap_interval(returns)),
                "stopped": int((record.latest["stopped_at"][jobs] >= 0).sum()),
                "indices": list(range(jobs.start, jobs.stop)),
            }
        )
    return sorted(rows, key=lambda row: -row["iqm"])


def warnings(record: Record) -> list[str]:
    if not record.latest:
        return []
    rule, lines, full, doubts = RULES[record.settings["rule"]], [], [], []
    other = verdict.other_rule(record.settings["rule"], record.space("observations").domain)
    for job, (point, seed) in enumerate(record.jobs):
        name = _name(point, seed)
        step, overflows = record.latest["stopped_at"][job], record.latest["overflows"][job]
        if step >= 0 and record.latest["fault"][job] == BAD_ENVIRONMENT:
            cause = "the environment gave NaN or infinity"
            lines.append(f"{name} was stopped at step {step}: {cause}. Mend it")
        elif step >= 0:
            lines.append(f"{name} diverged at step {step}, and was stopped. {rule.if_diverged}")
        elif record.step == record.settings["steps"]:
            steps, returns = (record.metrics[key][job] for key in ("step", "eval_return"))
            found = verdict.doubts(_latest(record, job), steps, returns, other)
            doubts += [f"{name} {doubt}" for doubt in found]
        if overflows:
            full.append(f"{overflows} ({name})")
    if full:
        more = ", and more: see overflows in the metrics" if len(full) > 10 else ""
        updates, setting = rule.if_full
        lines.append(
            f"the dictionary was full at max_capacity = {record.settings['max_capacity']}, "
            f"so the cheapest atoms went, beyond the budget, in this many {updates}: "
            f"{', '.join(full[:10])}{more}. If returns are poor, raise max_capacity or {setting}"
        )
    if record.settings.get("eval_horizon") == "auto" and np.any(record.latest.get("cut_episodes")):
        lines.append(
            f"evaluation cut episodes that outlasted {record.latest['eval_horizon'].max()} "
            "steps, so eval_return covers only those steps. Set eval_horizon to choose the length"
        )
    return lines + doubts  # likely causes come first


def advice(record: Record) -> list[str]:
    return [
        f"{_name(point, seed)} {line}"
        for job, (point, seed) in enumerate(record.jobs)
        for line in verdict.advice(_latest(record, job))
    ]


def _name(point: dict[str, Any], seed: int) -> str:
    return f"seed {seed}" + "".join(f", {key}={value}" for key, value in point.items())


def _latest(record: Record, job: int) -> dict[str, Any]:
    return {key: values[job] for key, values in record.latest.items()}


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float | np.floating) and not math.isfinite(value) else value
