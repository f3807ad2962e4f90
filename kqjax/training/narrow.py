"""Training on the first slots alone, while the atoms leave the others empty.

Under ``vmap`` every seed pays for its whole padding whenever any seed has work to do. So a wave
with much room to spare runs a program that was compiled for fewer slots.
"""

import jax.numpy as jnp
from jax import Array, lax

from kqjax.learners.agent import Agent
from kqjax.training import loop
from kqjax.training.plan import Plan
from kqjax.training.state import State


def run_until(plan: Plan, state: State, target: Array, width: int) -> State:
    """``loop.run_until``, for atoms that lie within ``width``. It stops short if they fill it."""
    whole = _by_slot(state.agent)
    cut = {name: x[..., :width] for name, x in whole.items()}
    cut["root"] = whole["root"][:width, :width]
    state = loop.run_until(plan, state.replace(agent=_with_slots(state.agent, cut)), target)
    joined = {
        name: lax.dynamic_update_slice(whole[name], x, jnp.zeros(x.ndim, jnp.int32))
        for name, x in _by_slot(state.agent).items()
    }
    return state.replace(agent=_with_slots(state.agent, joined))


def _by_slot(agent: Agent) -> dict[str, Array]:
    names = ("weights", "live", "centers", "root", "inverse_diagonal")
    return {name: getattr(agent.policy.expansion, name) for name in names} | {"table": agent.table}


def _with_slots(agent: Agent, arrays: dict[str, Array]) -> Agent:
    f = agent.policy.expansion.replace(**{k: x for k, x in arrays.items() if k != "table"})
    return agent.replace(policy=agent.policy.replace(expansion=f), table=arrays["table"])
