"""Final greedy returns of the least-squares rule, 10 seeds each. Resumes where it was stopped.

Covers the presets, automatic settings, Gymnasium on the host, logged data and compression.
"""

import warnings

import gymnasium
import numpy as np

import kqjax
from benchmarks.support import common

PRESETS = ("pendulum", "mountain-car", "cartpole")
AUTOMATIC = (
    "Pendulum-v1",
    "MountainCarContinuous-v0",
    "CartPole-v1",
    "Acrobot-v1",
    "MountainCar-v0",
)
ATOMS = (300, 200, 150, 100, 50)


def row(values: list[float], **more: object) -> dict:
    return {
        "median": round(float(np.median(values)), 3),
        "worst": min(values),
        "seeds": values,
        **more,
    }


def of_run(name: str, config: kqjax.Config) -> dict:
    run = common.trained(name, config)
    sizes = {"steps": config.steps, "orders": run.metrics["model_order"][:, -1].tolist()}
    if "LinearQuadratic" in config.task.name:
        from benchmarks.tasks import linear_quadratic  # imports gymnax, so not before set_up

        ratios = [round(linear_quadratic.cost_ratio(run.policy(i)), 3) for i in range(len(run))]
        return row(ratios, **sizes) | {"worst": max(ratios)}
    return row(common.scores(run), **sizes)


def random_transitions(seed: int, count: int = 20_000) -> list[np.ndarray]:
    env, rows = gymnasium.make("Pendulum-v1"), []
    env.action_space.seed(seed)
    obs, _ = env.reset(seed=seed)
    for _ in range(count):
        action = env.action_space.sample()
        next_obs, reward, _, truncated, _ = env.step(action)
        rows.append((obs, action, reward, next_obs))
        obs = env.reset()[0] if truncated else next_obs
    return [np.array(column) for column in zip(*rows, strict=True)]


def main() -> None:
    args = common.parser(__doc__).parse_args()
    common.set_up()
    warnings.simplefilter("ignore", kqjax.TrainingWarning)
    configs = {name: kqjax.configure(name) for name in PRESETS + AUTOMATIC}
    configs["linear-quadratic"] = kqjax.configure(
        "benchmarks.tasks.linear_quadratic:LinearQuadratic"
    )
    configs["on-the-host"] = kqjax.configure("gymnasium:Pendulum-v1", steps=10_000)
    results = {name: common.show(name, of_run(name, config)) for name, config in configs.items()}

    policies = (kqjax.fit(*random_transitions(common.FIRST_SEED + i)) for i in range(10))
    results["logged"] = common.show(
        "logged", row([round(common.score(p, configs["pendulum"]), 2) for p in policies])
    )

    for name in PRESETS[:2]:
        run = common.trained(name, configs[name])
        for atoms in ATOMS:
            values = [
                round(common.score(run.policy(i).compress(atoms=atoms), run.config), 2)
                for i in range(len(run))
            ]
            results[f"{name}, {atoms} atoms"] = common.show(f"{name}, {atoms} atoms", row(values))
    common.save(args.results, "returns", results)


if __name__ == "__main__":
    main()
