import jax
import jax.numpy as jnp

from kqjax.core.flat_calls import FlatCalls
from kqjax.engines.engine import Clock


def tick(state, fixed, last):
    """It reads one array, moves one, hands one out as it is, and never looks at one."""
    total = state["total"] + state["read"] * fixed["rate"] * last
    return state | {"total": total, "copy": state["source"]}, state["shown"]


def test_it_equals_the_plain_calls_and_leaves_the_other_arrays_where_they_are():
    names = ("total", "read", "copy", "source", "shown", "idle")
    state = {name: jnp.float32(i + 1) for i, name in enumerate(names)} | {"key": jax.random.key(1)}
    fixed, one = {"rate": jnp.float32(10), "unused": jnp.zeros(3)}, jnp.float32(1)
    calls = FlatCalls(Clock(), 0, tick, state, fixed, one)
    assert [calls(one), calls(2 * one)] == [5, 5]
    assert [calls.state[name] for name in names] == [61, 2, 4, 4, 5, 6]
    assert all(calls.state[name] is state[name] for name in ("read", "idle", "key"))
