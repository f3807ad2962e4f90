"""How near the greedy action comes to the best of a dense grid, on trained models."""

import numpy as np

import kqjax
from benchmarks.support import common
from kqjax.envs.task import Task


def shortfalls(task: Task, policy: kqjax.Policy, count: int = 2000) -> np.ndarray:
    """The gap to the best of 2,001 actions at random states, over each one's own range of Q."""
    rng, f = np.random.default_rng(0), policy.expansion
    seen, done = task.observations.domain, task.actions.domain
    obs = rng.uniform(seen.low, seen.high, (count, task.obs_size))
    if task.name == "Pendulum-v1":
        obs[:, :2] /= np.linalg.norm(obs[:, :2], axis=1, keepdims=True)
    sigma = np.array(f.bandwidth, float)
    atoms = np.array(f.points, float) / sigma
    amplitudes = np.array(f.weights) * np.exp(
        -0.5 * ((obs[:, None] / sigma[:-1] - atoms[:, :-1]) ** 2).sum(-1)
    )

    def action_factor(actions: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * (actions / sigma[-1] - atoms[:, -1]) ** 2)

    dense = amplitudes @ action_factor(np.linspace(done.low, done.high, 2001)).T
    found = (amplitudes * action_factor(np.array(policy(obs), float))).sum(1)
    return (dense.max(1) - found) / np.ptp(dense, axis=1)


def main() -> None:
    args = common.parser(__doc__).parse_args()
    common.set_up()
    results = {}
    for name in ("paper-8", "paper-16", "pendulum", "mountain-car"):
        run = common.trained(name, kqjax.configure(name))
        shares = [
            float(np.mean(shortfalls(run.config.task, run.policy(i)) <= 1e-3))
            for i in range(len(run))
        ]
        results[name] = common.show(name, {"share_within_1e-3": shares})
    common.save(args.results, "maximizer", results)


if __name__ == "__main__":
    main()
