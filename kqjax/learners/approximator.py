"""The settings of Q itself: its kernel, bandwidths and size, and the search for its maximum."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from kqjax.core.errors import InputError
from kqjax.core.settings import POSITIVE, Settings, setting
from kqjax.envs.task import Task
from kqjax.learners.replay import Buffer
from kqjax.policies.greedy_q import GreedyQ
from kqjax.policies.policy import preprocessing
from kqjax.rkhs.domain import CATEGORY
from kqjax.rkhs.expansion import blank
from kqjax.rkhs.kernels import KERNELS, Kernel, check_product

_STARTS = {1: 17, 2: 81, 3: 125}  # by the actions' dimension: grids about σ/4 apart, or affordable
_MOST_STARTS = 256
_ASCENT_STEPS = 2, 12  # in one dimension, where they are Newton's, and in several
_FORMALITY = 100  # a declared range this many times what was seen is not a scale
_WIDTH = 0.15  # times d^1.5 spreads; tuned so that a few hundred atoms cover the classic tasks
_ONE_HOT_WIDTH = 0.3  # states of different numbers share next to nothing


class Approximator(Settings):
    kernel: str = setting("gaussian", str, choices=KERNELS)
    bandwidth: tuple[float, ...] | None = setting(None, tuple, POSITIVE, unset="auto")  # σ
    bandwidth_scale: float = setting(1.0, float, POSITIVE)
    capacity: int = setting(256, int, "[4, 32768]")
    max_capacity: int = setting(2048, int, "[4, 32768]")
    action_starts: int = setting(17, int, "[2, 65536]")
    ascent_steps: int = setting(2, int, "[0, 1000]")

    @staticmethod
    def defaults(task: Task) -> dict[str, Any]:
        kinds = task.actions.domain.kinds
        dimension = max(len(kinds) - kinds.count(CATEGORY), 1)
        return {
            "action_starts": _STARTS.get(dimension, _MOST_STARTS),
            "ascent_steps": _ASCENT_STEPS[dimension > 1],
        }

    @property
    def kind(self) -> type[Kernel]:
        return KERNELS.find(self.kernel)

    def check(self, task: Task) -> None:
        seen, actions, kind = task.observations.domain, task.actions.domain, self.kind
        needed = seen.dimension + actions.dimension
        if needed > kind.most_dimensions or actions.combinations > kind.most_choices:
            raise InputError(
                f"the {self.kernel} kernel cannot serve {task.name}, with {needed} dimensions and "
                f"{actions.combinations} discrete choice(s). The limit is {kind.most_dimensions} "
                f'and {kind.most_choices}. Use rule = "actor-critic"'
            )
        if self.bandwidth is not None and len(self.bandwidth) != needed:
            raise InputError(
                f"bandwidth has {len(self.bandwidth)} numbers, but {task.name} needs {needed}: "
                f"{seen.dimension} for the observation, then {actions.dimension} for the action"
            )
        if self.kernel not in KERNELS:
            check_product(kind, self.kernel, seen.width, actions)
        if self.capacity > self.max_capacity:
            raise InputError(
                f"capacity ({self.capacity}) exceeds max_capacity ({self.max_capacity})"
            )

    def policy(self, task: Task, action_share: float, prior: float | None) -> GreedyQ:
        """An empty policy. Automatic action bandwidths are ``action_share`` of each range."""
        seen, actions = task.observations.domain, task.actions.domain
        if self.bandwidth is None:
            sigma = jnp.concatenate(
                [jnp.ones(seen.width), action_share * jnp.array(actions.extent)]
            )
        else:
            source = np.concatenate([seen.source, seen.dimension + actions.source])
            sigma = jnp.asarray(self.bandwidth, float)[source]
        kernel = self.kind.make(self.bandwidth_scale * sigma, actions)
        return GreedyQ(
            **preprocessing(task),
            expansion=blank(kernel, self.capacity),
            prior=jnp.asarray(0 if prior is None else prior, float),
            starts=self.action_starts,
            ascent_steps=self.ascent_steps,
        )


def calibrated(policy: GreedyQ, buffer: Buffer) -> Kernel:
    """An empty policy's kernel, widened by the spread of the observations in ``buffer``.

    Random actions see less of the space than a good policy will, and a declared range is often
    far more than it will. So a coordinate gets the geometric mean of the two spreads; one without
    bounds uses the range it reached.
    Kernels widen with the dimension, so that a few hundred can still cover what is visited.
    """
    domain, kernel = policy.observations.domain, policy.expansion.kernel
    filled = (jnp.arange(buffer.size) < buffer.count)[:, None]
    obs = buffer.unpack(buffer.rows).next_obs
    seen = jnp.std(obs - obs[0], axis=0, where=filled)
    declared = jnp.asarray((domain.high - domain.low) / np.sqrt(12), float)
    reached = obs.max(0, where=filled, initial=-jnp.inf) - obs.min(0, where=filled, initial=jnp.inf)
    possible = jnp.where(declared < _FORMALITY * seen, declared, reached / np.sqrt(12))
    spread = jnp.sqrt(seen) * jnp.sqrt(possible)
    unmoved = jnp.where(jnp.isfinite(declared) & (declared > 0), declared, 1)
    spread = jnp.where(seen > 0, spread, unmoved)
    widths = _WIDTH * max(domain.dimension, 2) ** 1.5 * spread
    widths = jnp.where(domain.hot, _ONE_HOT_WIDTH, widths)
    return kernel.make(kernel.bandwidth.at[: domain.width].multiply(widths), policy.actions.domain)
