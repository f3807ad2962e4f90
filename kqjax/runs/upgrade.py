"""What a run of an earlier release needs before it can go on."""

import numpy as np

from kqjax.policies.actor import Actor
from kqjax.storage import checkpoint, old_policies, states
from kqjax.storage.checkpoint import POLICY, Record
from kqjax.storage.files import make_folder
from kqjax.storage.folder import CHECKPOINT, Folder
from kqjax.training.plan import Plan


def carry_forward(record: Record, plans: list[Plan], folder: Folder) -> None:
    """Bring its state into today's form, in place. ``plans`` are its jobs'."""
    state, rule = record.state, plans[0].rule
    if state and record.retired:
        # The new rule learns its own policies, so the old ones get a run folder of their own.
        make_folder(kept := folder.path / f"until-step-{record.step}")
        checkpoint.save(kept / CHECKPOINT, record)
        rounds = min(record.step, state["agent.buffer.rows"].shape[1]) // rule.period
        record.state = states.under_another_rule(plans, state, rounds)
    elif state and f"{POLICY}seen" not in state:
        policies = [record.policy(job) for job in range(len(plans))]
        if rule.slots:
            record.state = state | {f"{POLICY}seen": np.stack([x.seen for x in policies])}
        else:
            blank = rule.init(plans[0].task, state["key"][0]).policy
            atoms = len(blank.visited)
            actors = [
                old_policies.with_slots(x, atoms) if isinstance(x, Actor) else blank
                for x in policies
            ]
            own = [states.flatten({"agent": {"policy": x}}) for x in actors]
            kept_arrays = {k: x for k, x in state.items() if not k.startswith((POLICY, "host.cap"))}
            record.state = kept_arrays | {k: np.stack([x[k] for x in own]) for k in own[0]}
    record.retired = None
