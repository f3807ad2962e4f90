"""The paper's two theorems as experiments, on the MDP of known_q.py."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import kqjax
from benchmarks.support import common

SEEDS = range(common.FIRST_SEED, common.FIRST_SEED + 10)
STOPS = np.geomspace(100, 400_000, 37).round().astype(int).tolist()
LATE = 4  # the last stops, which span the second half of the run
STEP_SIZES = (0.4, 0.2, 0.1, 0.05)
# Σα and Σβ diverge, while Σα², Σβ² and Σα²/β converge, as Theorem 1 requires.
DIMINISHING = {
    "step_size": 0.4,
    "averaging_rate": 1.0,
    "step_size_decay": 0.8,
    "averaging_rate_decay": 0.55,
    "decay_steps": 5000,
}


def curve(seed: int, **settings: float) -> np.ndarray:
    """[stop, (Bellman error, distance from Q*, order)] for Algorithm 1."""
    from benchmarks.tasks.known_q import DISCOUNT, errors  # imports gymnax, so not before set_up

    fixed = {
        "rule": "kq",
        "behaviour": "exploratory",
        "discount": DISCOUNT,
        "bandwidth": [0.5, 0.5],
        "capacity": 96,
    }
    config = kqjax.configure("benchmarks.tasks.known_q:KnownQ", **fixed, parsimony=0.1, **settings)
    state, rows = kqjax.init(config, jax.random.key(seed)), []
    for stop in STOPS:
        state, metrics = kqjax.advance(config, state, stop - int(state.step))
        assert metrics.overflows == 0 and metrics.stopped_at < 0
        rows.append([*errors(state.policy), metrics.model_order])
    return np.array(rows, float)


def plot(curves: dict[str, np.ndarray], path: Path) -> None:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    titles = ("Bellman error L(Q)", "RMS distance from Q*", "Model order")
    for column, (panel, title) in enumerate(zip(figure.subplots(1, 3), titles, strict=True)):
        for name, values in curves.items():
            style = {"color": "black", "linewidth": 2.2} if name == "diminishing" else {}
            panel.plot(STOPS, values[..., column].mean(0), label=name, **style)
        panel.set(
            title=title, xlabel="steps", xscale="log", yscale="log" if column < 2 else "linear"
        )
    figure.axes[0].legend()
    figure.suptitle("Algorithm 1 on an MDP with a known Q*: means of 10 seeds")
    figure.savefig(path, dpi=100)


def main() -> None:
    args = common.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)  # the budget falls below what float32 resolves
    common.set_up(1)
    cases = {f"α = {alpha}": {"step_size": alpha, "averaging_rate": 0.9} for alpha in STEP_SIZES}
    curves, results = {}, {}
    for name, settings in (cases | {"diminishing": DIMINISHING}).items():
        curves[name] = np.array([curve(seed, **settings) for seed in SEEDS])
        late = curves[name][:, -LATE:].mean(axis=1).T
        by_seed = {
            key: [float(f"{x:.3g}") for x in values]
            for key, values in zip(("bellman_error", "distance", "order"), late, strict=True)
        }
        results[name] = common.show(name, by_seed)
    common.save(args.results, "theorems", results)
    plot(curves, common.PICTURES / "theorems.png")


if __name__ == "__main__":
    main()
