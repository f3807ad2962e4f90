"""The paper's two theorems as experiments, on a small MDP whose Q* is known.

The state s and the action a lie in [−1, 1], and s′ = 0.5 s + 0.4 a + noise. The reward is chosen so
that Q*(s, a) = cos(2s) − (a − s/2)², whose maximum over a is cos(2s). Every episode is one step
from a uniform state, cut off by a time limit, so samples are independent, as the theorems need.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from gymnax.environments import environment, spaces
from matplotlib.figure import Figure

import kqjax
from benchmarks import common

DISCOUNT, NOISE = 0.5, 0.1
STEP_SIZES = (0.4, 0.2, 0.1, 0.05)


def optimal_q(s: Any, a: Any) -> jax.Array:
    return jnp.cos(2 * s) - (a - s / 2) ** 2


def mean_reward(s: Any, a: Any) -> jax.Array:
    """Q* − γ E cos(2s′), for noise that is uniform in ±NOISE."""
    return optimal_q(s, a) - DISCOUNT * jnp.cos(s + 0.8 * a) * jnp.sin(2 * NOISE) / (2 * NOISE)


@struct.dataclass
class State(environment.EnvState):
    s: jax.Array


class KnownQ(environment.Environment):
    def reset_env(self, key: jax.Array, params: Any) -> tuple[jax.Array, State]:
        s = jax.random.uniform(key, (1,), minval=-1, maxval=1)
        return s, State(time=0, s=s)

    def step_env(self, key: jax.Array, state: State, action: jax.Array, params: Any) -> tuple:
        jolt, luck = jax.random.uniform(key, (2,), minval=-NOISE, maxval=NOISE)
        s = 0.5 * state.s + 0.4 * action + jolt
        return (
            s,
            State(time=state.time + 1, s=s),
            mean_reward(state.s, action) + luck,
            jnp.array(False),
            {},
        )

    def action_space(self, params: Any) -> spaces.Box:
        return spaces.Box(-1.0, 1.0, (1,))

    observation_space = action_space


@jax.jit
def errors(policy: kqjax.Policy) -> tuple[jax.Array, jax.Array]:
    """The paper's L(Q), with the expectation over s′ inside the square; and the RMS of Q − Q*."""
    s, a = (x.reshape(-1, 1) for x in jnp.meshgrid(*[jnp.linspace(-0.95, 0.95, 20)] * 2))
    next_s = 0.5 * s + 0.4 * a + NOISE * jnp.linspace(-0.875, 0.875, 8)
    q = policy.q(s, a)
    residual = mean_reward(s, a)[:, 0] + DISCOUNT * policy.value(next_s[..., None]).mean(1) - q
    return 0.5 * jnp.mean(residual**2), jnp.sqrt(jnp.mean((q - optimal_q(s, a)[:, 0]) ** 2))


def curve(seed: int, stops: list[int], **settings: float) -> np.ndarray:
    """[stop, (Bellman error, distance from Q*, order)] for Algorithm 1."""
    fixed = {
        "rule": "kq",
        "behaviour": "exploratory",
        "discount": DISCOUNT,
        "bandwidth": [0.6, 0.6],
        "capacity": 96,
    }
    config = kqjax.configure("benchmarks.theorems:KnownQ", **fixed, parsimony=0.1, **settings)
    state, rows = kqjax.init(config, jax.random.key(seed)), []
    for stop in stops:
        state, metrics = kqjax.advance(config, state, stop - int(state.step))
        assert metrics.overflows == 0 and metrics.stopped_at < 0
        rows.append([*errors(state.policy), metrics.model_order])
    return np.array(rows, float)


# Σα and Σβ diverge, while Σα², Σβ² and Σα²/β converge, as Theorem 1 requires.
DIMINISHING = {
    "step_size": 0.4,
    "averaging_rate": 1.0,
    "step_size_decay": 0.8,
    "averaging_rate_decay": 0.55,
    "decay_steps": 5000,
}


def plot(stops: list[int], curves: dict[str, np.ndarray], path: Path) -> None:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    titles = ("Bellman error L(Q)", "RMS distance from Q*", "Model order")
    for column, (panel, title) in enumerate(zip(figure.subplots(1, 3), titles, strict=True)):
        for name, values in curves.items():
            style = {"color": "black", "linewidth": 2.2} if name == "diminishing" else {}
            panel.plot(stops, values[..., column].mean(0), label=name, **style)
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
    stops = np.geomspace(100, 500_000, 24).round().astype(int).tolist()
    cases = {
        f"α = {alpha}": {"step_size": alpha, "averaging_rate": 0.9} for alpha in STEP_SIZES
    } | {"diminishing": DIMINISHING}
    curves, results = {}, {}
    for name, settings in cases.items():
        curves[name] = np.array(
            [curve(common.FIRST_SEED + i, stops, **settings) for i in range(10)]
        )
        final = dict(
            zip(("bellman_error", "distance", "order"), curves[name][:, -1].T, strict=True)
        )
        means = {key: float(f"{values.mean():.3g}") for key, values in final.items()}
        results[name] = common.show(name, means) | {
            "seeds": {key: [float(f"{x:.3g}") for x in values] for key, values in final.items()}
        }
    common.save(args.results, "theorems", results)
    plot(stops, curves, args.results / "theorems.png")


if __name__ == "__main__":
    main()
