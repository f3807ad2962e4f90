"""Training states as named arrays, the form that a checkpoint holds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kqjax.core.errors import InputError
from kqjax.learners.replay import Buffer
from kqjax.learners.values import RewardRange
from kqjax.training.plan import Plan
from kqjax.training.state import State, fresh, restarted

Arrays = dict[str, np.ndarray]  # each with one row a job
_restarted = jax.jit(restarted)
_GROWING = ("agent.buffer.rows", "agent.buffer.sources")


def flatten(state: Any) -> dict[str, Any]:
    """A state's arrays by name, such as ``agent.policy.prior``. Random keys become numbers."""
    return {
        _name(path): jax.random.key_data(leaf) if _is_key(leaf) else leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def storable(array: Any) -> np.ndarray:
    """A copy on the host. A type that NumPy or safetensors lacks, such as bfloat16, as bytes."""
    array = np.array(array)
    return array if _is_plain(array.dtype) else array[..., None].copy().view(np.uint8)


def shape_of(plan: Plan, capacity: int) -> State:
    """The shapes and types of one seed's state."""
    key = jax.ShapeDtypeStruct((2,), "uint32")
    return jax.eval_shape(fresh, plan.with_sizes(capacity=capacity), key)


def saved_capacity(saved: Arrays) -> int:
    return np.shape(saved.get("agent.policy.expansion.weights", []))[-1]


def under_another_rule(plans: list[Plan], saved: Arrays, rounds: int | None = None) -> Arrays:
    """Each job's arrays for its plan, whose rule learns anew from the stored steps."""
    size, found = plans[0].task.obs_size, []
    for job, plan in enumerate(plans):
        own = {name: x[job] for name, x in saved.items()}
        parts = (own[f"agent.buffer.{x}"] for x in ("rows", "added"))
        buffer = Buffer(*parts, None, size, sources=own.get("agent.buffer.sources"))  # type: ignore[call-arg, misc]
        rewards = RewardRange(own["agent.rewards.low"], own["agent.rewards.high"])
        start = _restarted(plan, buffer, rewards, own["agent.fault"], own["key"], rounds)
        found.append(flatten({"agent": start}))
    kept = {k: x for k, x in saved.items() if not k.startswith(("agent.", "host.capacity"))}
    return kept | {name: np.stack([storable(x[name]) for x in found]) for name in found[0]}


def unflatten(plan: Plan, saved: Arrays, capacity: int) -> State:
    """The stacked state that ``saved`` holds, with its first ``capacity`` slots."""
    model = shape_of(plan, capacity)
    if saved["obs"].dtype != model.obs.dtype:
        flag = int(saved["obs"].dtype == np.float64)
        raise InputError(f"this run was trained in {saved['obs'].dtype}. Set JAX_ENABLE_X64={flag}")
    widest = dict(jax.tree.leaves_with_path(shape_of(plan, saved_capacity(saved))))

    def restore(path: Any, expected: Any) -> Any:
        leaf = saved.get(name := _name(path))
        if leaf is not None:
            leaf = _typed(leaf, expected)
            if name in _GROWING and leaf.shape[1] < expected.shape[0]:
                # A buffer sized for the whole run grows with it. It has not yet wrapped around.
                leaf = np.pad(
                    leaf,
                    [
                        (0, 0),
                        *((0, n) for n in np.subtract(expected.shape, leaf.shape[1:]).clip(0)),
                    ],
                )
        if leaf is None or leaf.shape[1:] != widest[path].shape or leaf.dtype != expected.dtype:
            raise InputError(
                f"the checkpoint's '{name}' does not fit {plan.task.name}. Has the "
                "environment changed?"
            )
        return leaf[:, *map(slice, expected.shape)]

    return jax.tree.map_with_path(restore, model)


def _typed(leaf: np.ndarray, expected: Any) -> Any:
    if _is_key(expected):
        impl = []
        jax.eval_shape(lambda key: impl.append(jax.random.key_impl(key)), expected)
        return jax.random.wrap_key_data(jnp.asarray(leaf), impl=impl[0])
    as_bytes = leaf.dtype == np.uint8 and leaf.shape[-1] == expected.dtype.itemsize
    if as_bytes and not _is_plain(expected.dtype):
        return np.ascontiguousarray(leaf).view(expected.dtype)[..., 0]
    return leaf


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _is_plain(dtype: np.dtype) -> bool:
    return dtype.kind in "biuf" and dtype.isbuiltin == 1
