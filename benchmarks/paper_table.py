"""The 16 rows of the paper's table, 10 seeds each. Resumes where it was stopped."""

import csv

import numpy as np

import kqjax
from benchmarks import common
from kqjax.runs.statistics import bootstrap_interval

# Order, loss and return, from the table of Koppel, Tolstaya, Stump and Ribeiro.
PRINTED = [
    (137.17, 0.79, -1194.35),
    (111.71, 22.26, -1493.65),
    (636.2, 0.99, -160.01),
    (749.75, 2.92, -150.36),
    (134.14, 0.72, -1258.43),
    (257.71, 14.5, -1258.45),
    (684.39, 0.61, -180.37),
    (772.69, 1.88, -247.17),
    (44.54, 0.41, -20.61),
    (67.0, 0.92, 85.43),
    (71.22, 0.76, 94.72),
    (87.56, 0.81, 94.75),
    (36.53, 0.29, -21.41),
    (58.42, 0.21, 80.92),
    (57.26, 0.48, 94.96),
    (63.13, 0.42, 94.83),
]
HEADING = """\
| row | rule | order | printed | loss | printed | training return | printed \
| final greedy return | seeds ≥ 90 |
| --- | --- | --- | --- | --- | --- | --- | --- | --- | --- |
"""


def by_seed(run: kqjax.Run) -> dict[str, np.ndarray]:
    """Loss and training return are means over the last tenth of the run."""
    metrics = run.metrics
    late = metrics["step"][0] > 0.9 * run.config.steps
    return {
        "seed": metrics["seed"][:, -1],
        "order": metrics["model_order"][:, -1],
        "loss": metrics["train_loss"][:, late].astype(float).mean(1).round(4),
        "train_return": metrics["train_return"][:, late].astype(float).mean(1).round(2),
        "greedy_return": np.array(common.scores(run)),
        "overflows": metrics["overflows"][:, -1],
        "stopped_at": np.array([result["stopped_at"] or "" for result in run.summary["results"]]),
    }


def cell(values: np.ndarray, digits: int) -> str:
    """The median and its 95% bootstrap interval. A stopped seed has no late training figures."""
    values = values[np.isfinite(values)]
    if not len(values):
        return "none"
    low, high = bootstrap_interval(values, lambda x: np.median(x, axis=-1))
    return f"{np.median(values):.{digits}f} [{low:.{digits}f}, {high:.{digits}f}]"


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=range(1, 17), help="default: all")
    args = parser.parse_args()
    common.set_up()
    table, rows, seconds = HEADING, [], {}
    for number in args.rows:
        order, loss, reward = PRINTED[number - 1]
        run = common.trained(f"paper-{number}", kqjax.configure(f"paper-{number}"))
        found, car = by_seed(run), number > 8
        seconds[number] = round(run.summary["train_seconds"] + run.summary["compile_seconds"])
        rows += [[number, *row] for row in zip(*found.values(), strict=True)]
        cells = [
            number,
            run.config.rule,
            cell(found["order"], 0),
            order,
            cell(found["loss"], 2),
            loss,
        ]
        cells += [cell(found["train_return"], int(car)), reward, cell(found["greedy_return"], 1)]
        cells += [(found["greedy_return"] >= 90).sum() if car else ""]
        line = f"| {' | '.join(map(str, cells))} |"
        table += line + "\n"
        print(line, flush=True)
    common.save(args.results, "paper_table", {"seconds_by_row": seconds})
    (args.results / "paper_table.md").write_text(table, encoding="utf-8")
    with open(args.results / "paper_table.csv", "w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([["row", *found], *rows])


if __name__ == "__main__":
    main()
