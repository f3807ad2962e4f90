"""Final greedy returns on the classic tasks, by preset and by the model-free rules. It resumes."""

import warnings

import numpy as np

import kqjax
from benchmarks.support import common

SOURCES = (
    "pendulum",
    "mountain-car",
    "cartpole",
    "Pendulum-v1",
    "MountainCarContinuous-v0",
    "CartPole-v1",
    "Acrobot-v1",
    "MountainCar-v0",
    "benchmarks.tasks.linear_quadratic:LinearQuadratic",
)


def row(values: list[float], **more: object) -> dict:
    return {
        "median": round(float(np.median(values)), 3),
        "worst": min(values),
        "seeds": values,
        **more,
    }


def of_run(run: kqjax.Run) -> dict:
    sizes = {"steps": run.config.steps, "orders": run.metrics["model_order"][:, -1].tolist()}
    if "LinearQuadratic" in run.config.task.name:
        from benchmarks.tasks import linear_quadratic  # imports gymnax, so not before set_up

        ratios = [round(linear_quadratic.cost_ratio(run.policy(i)), 3) for i in range(len(run))]
        return row(ratios, **sizes) | {"worst": max(ratios)}
    return row(common.scores(run), **sizes)


def main() -> None:
    args = common.parser(__doc__).parse_args()
    common.set_up()
    warnings.simplefilter("ignore", kqjax.TrainingWarning)
    results = {name: common.show(name, of_run(common.classic(name))) for name in SOURCES}
    common.save(args.results, "returns", results)


if __name__ == "__main__":
    main()
