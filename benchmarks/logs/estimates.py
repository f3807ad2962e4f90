"""Estimates from a log against true returns, for ten policies of mixed quality on each task."""

import functools
import warnings
from typing import Any

import gymnasium
import numpy as np
from scipy.stats import spearmanr

import kqjax
from benchmarks.support import common, recording

TASKS = {"Pendulum-v1": 0.98, "InvertedPendulum-v5": 0.98}  # the discount of each
HORIZON = 200


def true_return(envs: Any, policy: Any, discount: float, seed: int) -> float:
    """The mean of one episode in each lane."""
    obs, _ = envs.reset(seed=1000 * seed)
    totals, running = np.zeros(len(obs)), np.ones(len(obs), bool)
    for step in range(HORIZON):
        obs, reward, terminated, _, _ = envs.step(np.asarray(policy(obs)))
        totals += discount**step * reward * running
        running &= ~terminated
    return float(totals.mean())


def spoiled(policy: kqjax.Policy, gain: float) -> kqjax.Policy:
    """The same actor with its sensors scaled by ``gain`` along the last observation."""
    units = np.r_[np.ones(policy.observations.domain.width - 1), 1 / gain]
    return policy.replace(network=policy.network.of_scaled(0 * units, units))


def measure(name: str, seed: int) -> dict[str, Any]:
    """The policies are one trained controller, with a velocity sensor that is ever more wrong."""
    common.set_up(1)
    warnings.simplefilter("ignore", kqjax.TrainingWarning)
    config = kqjax.configure(name, steps=5000, eval_episodes=0, held_out_steps=0)
    good = kqjax.train(config, seed=seed).policy()
    log = kqjax.read_log(recording.record(name, 20_000, seed, recording.noisy(good, 1.0, seed)))
    rows, envs = [], gymnasium.make_vec(name, 400, vectorization_mode="sync")
    for gain in (1, 0.75, 0.5, 0.3, 0.1, -0.3, -1, 1.6, 2.5, 4):
        policy = spoiled(good, gain)
        found = kqjax.estimate(policy, log, discount=TASKS[name], horizon=HORIZON)
        truth = true_return(envs, policy, TASKS[name], seed)
        rows.append(np.round([truth, found.value, *found.interval, found.coverage], 2).tolist())
    truth, value, low, high, _ = np.transpose(rows)
    return {
        "spearman": round(float(spearmanr(truth, value).statistic), 2),
        "intervals_that_hold": int(np.sum((low <= truth) & (truth <= high))),
        "true, estimate, low, high, coverage": rows,
    }


def on_core(name: str, seed: int, core: int) -> Any:
    return common.show(
        name, common.isolated("benchmarks.logs.estimates:measure", name, seed, cores=1, first=core)
    )


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=common.FIRST_SEED + 1)
    args = parser.parse_args()
    found = common.on_each_core([functools.partial(on_core, name, args.seed) for name in TASKS])
    common.save(args.results, "estimates", dict(zip(TASKS, found, strict=True)))


if __name__ == "__main__":
    main()
