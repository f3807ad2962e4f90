"""The tables that the command line prints."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from kqjax.offline import loop_report
from kqjax.offline.verdict import Verdict
from kqjax.runs.estimate import Estimate
from kqjax.runs.run import Run

_MOST_ROWS = 16  # of seeds. The run folder has them all
_BESIDE = {
    "random_return": "random actions",
    "constant_return": "a constant action",
    "action_change": "action change a step",
    "model_error": "model error, 1 step",
    "model_drift": "16 steps",
}


def print_run(run: Run, folder: str) -> None:
    summary = run.summary
    if summary["grid"]:
        _print_ranking(run)
    else:
        _print_seeds(run)
    print(
        f"{summary['env']}, {summary['rule']}, {summary['step']} steps: "
        f"trained in {summary['train_seconds']:.1f} s, "
        f"evaluated in {summary['evaluation_seconds']:.1f} s, "
        f"compiled in {summary['compile_seconds']:.1f} s. Saved in {folder}"
    )
    if summary["choice"]:
        print(f"About the rule: {summary['choice']}.")
    for row in summary["results"][:_MOST_ROWS]:
        if said := row["tracking"]:
            print(f"Seed {row['seed']}'s controller {'; '.join(said['chosen'])}.")
            print(f"It earns {_cell(said['eval_return'])}. The table is of the exploring actor.")
            print(loop_report.in_words(said["loops"]))
    for line in summary["advice"]:
        print(f"advice: {line}")
    steps = [row["eval_steps"] for row in summary["results"] if row["eval_steps"]]
    if steps:
        horizon = max(row["eval_horizon"] for row in summary["results"])
        print(
            f"Evaluation took {sum(steps)} more steps of the simulator, with a horizon of "
            f"{horizon}. eval_episodes=0 and held_out_steps=0 turn it off."
        )


def _print_ranking(run: Run) -> None:
    rows = []
    for rank, point in enumerate(run.ranking, 1):
        scores = [point["iqm"], point["interval"], point["stopped"], point["indices"][0]]
        rows.append([rank, *point["settings"].values(), *scores])
    headings = ["return (IQM)", "95% interval", "stopped", "first index"]
    _print(["rank", *run.summary["grid"], *headings], rows)


def _print_seeds(run: Run) -> None:
    results = run.summary["results"]
    if results[0]["chosen"]["bandwidth"] is None:
        print(f"What matters to seed {results[0]['seed']}:\n{run.policy(0).metric}")
    elif run.config.bandwidth is None:
        names = ["bandwidth", "value_min", "value_max", "prior", "capacity"]
        print("Chosen automatically:")
        _print(
            ["seed", *names],
            (
                [row["seed"], *(row["chosen"][name] for name in names)]
                for row in results[:_MOST_ROWS]
            ),
        )
        print(f"What matters to seed {results[0]['seed']}:\n{run.policy(0).metric}")
    names = ["eval_return", "train_return", "train_loss", "bellman_error", "model_order"]
    rows = [[row["seed"], *(row[name] for name in names)] for row in results]
    for row, result in zip(rows, results, strict=True):
        if result["stopped_at"] is not None:
            row[0] = f"{row[0]} (stopped)"
    if len(rows) > 1:
        rows, results = rows[:_MOST_ROWS], results[:_MOST_ROWS]
        rows.append(
            [
                f"median of {len(run)}",
                *(float(np.median(run.metrics[name][:, -1])) for name in names),
            ]
        )
    _print(["seed", "greedy return", "training return", "loss", "Bellman error", "order"], rows)
    headings = {key: text for key, text in _BESIDE.items() if results[0][key] is not None}
    if headings:
        print("To compare with:")
        _print(["seed", *headings.values()], ([x["seed"], *map(x.get, headings)] for x in results))


def print_fit(report: dict[str, Any]) -> None:
    print(f"Fitted to {report['used']} transitions of {report['episodes']} episode(s).")
    if "estimate" in report:
        print(f"Estimated on the same log, which flatters it: {Estimate(**report['estimate'])}")
    if "verdict" in report:
        print(f"The controller takes, in this order: {', '.join(report['inputs'])}.")
        for choice in report["chosen"]:
            print(f"It {choice}.")
        if report.get("loops"):
            print(loop_report.in_words(report["loops"]))
        print(f"Verdict: {Verdict(**report['verdict'])}.")


def print_columns(columns: list[Any]) -> None:
    def row(name: str, values: np.ndarray) -> list[Any]:
        ends = (values.min(), values.max()) if len(values) else (None, None)
        return [name, *ends, len(np.unique(values)) or "text"]

    _print(
        ["column", "least", "greatest", "different values"],
        (row(x.name, x.values) for x in columns),
    )


def print_returns(
    seeds: list[Any], env: str, returns: dict[int, np.ndarray], horizon: int | None
) -> None:
    rows = [
        [index, seeds[index % len(seeds)], *map(float, (x.mean(), x.std(), x.min(), x.max()))]
        for index, x in returns.items()
    ]
    _print(["index", "seed", "mean return", "deviation", "worst", "best"], rows)
    table = np.array(list(returns.values()))
    median = np.median(table.mean(axis=1))
    length = f" of up to {horizon} steps" if horizon else ""
    print(f"{env}, {table.shape[1]} episodes{length} each: median of the means {median:.2f}")


def _print(headings: list[str], rows: Iterable[list[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right", overflow="fold")
    for row in rows:
        table.add_row(*map(_cell, row))
    console = Console(markup=False, highlight=False)
    console.width = console.width if console.is_terminal else 200
    console.print(table)


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_cell, value))}]"
    if value is None or value != value:
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
