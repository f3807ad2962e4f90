"""What a run of an earlier release needs before it can go on."""

import numpy as np

from kqjax.storage import checkpoint, states
from kqjax.storage.checkpoint import POLICY, Record
from kqjax.storage.files import make_folder
from kqjax.storage.folder import CHECKPOINT, Folder
from kqjax.training.plan import Plan


def must_relearn(record: Record) -> bool:
    """Whether its rule has been replaced, or keeps other arrays than it did."""
    is_old = bool(record.state) and f"{POLICY}seen" not in record.state
    return bool(record.retired) or (is_old and record.settings["rule"] == "model-based")


def carry_forward(record: Record, plans: list[Plan], folder: Folder) -> None:
    """Bring its state into today's form, in place. ``plans`` are its jobs'."""
    state, rule = record.state, plans[0].rule
    if state and must_relearn(record):
        # The new rule learns its own policies, so the old ones get a run folder of their own.
        make_folder(kept := folder.path / f"until-step-{record.step}")
        checkpoint.save(kept / CHECKPOINT, record)
        rounds = min(record.step, state["agent.buffer.rows"].shape[1]) // rule.period
        record.state = states.under_another_rule(plans, state, rounds)
    elif state and f"{POLICY}seen" not in state:
        policies = [record.policy(job) for job in range(len(plans))]
        record.state = state | {f"{POLICY}seen": np.stack([x.seen for x in policies])}
    record.retired = None
