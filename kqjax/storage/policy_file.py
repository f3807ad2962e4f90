"""A policy as one small .npz file, which NumPy alone can run. docs/formats.md describes it."""

import dataclasses
import io
import json
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from kqjax.core.errors import InputError
from kqjax.envs.memory import Memory
from kqjax.envs.spaces import Numbers, Space, from_description
from kqjax.policies.acting import Guard
from kqjax.policies.policy import Policy
from kqjax.rkhs.domain import CATEGORY, REAL
from kqjax.rkhs.expansion import from_atoms
from kqjax.rkhs.kernels import KERNELS, name_of
from kqjax.storage.files import check_format

FORMAT = 3


def content(policy: Policy) -> bytes:
    """In the oldest format that fits ``policy``."""
    f, domain = policy.expansion, policy.actions.domain
    live = np.asarray(f.live)
    spaces = {"observations": policy.observations.describe(), "actions": policy.actions.describe()}
    arrays: dict[str, Any] = {
        "weights": np.asarray(f.weights)[live],
        "prior": policy.prior,
        "spaces": json.dumps(spaces),
        "action_low": domain.low,
        "action_high": domain.high,
        "action_starts": policy.starts,
        "ascent_steps": policy.ascent_steps,
    }
    atoms = np.asarray(f.points)[live]
    extras = {"memory": policy.memory and policy.memory.describe(), "guard": policy.guard}
    is_new = getattr(f.kernel, "trend", None) is not None or policy.memory or any(policy.guard)
    if _fits_format_1(policy) and not is_new:
        # A reader without the ascent needs a finer grid.
        codes = domain.grid({1: 201, 2: 41**2}.get(domain.width, 4096)).astype(f.weights.dtype)
        arrays |= {
            "format": 1,
            "points": atoms,
            "bandwidth": f.bandwidth,
            "action_codes": codes,
            "actions": policy.actions.decode(jnp.asarray(codes)),
            "obs_shape": np.array(policy.observations.shape, np.int64),  # type: ignore[attr-defined]
        }
    else:  # under other names, so that a reader of an older format fails and does not misread
        own = {"format": 3, "centers": atoms, "controller": json.dumps(extras)}
        arrays |= {"kernel": name_of(f.kernel)} | (own if is_new else {"format": 2, "atoms": atoms})
        for field in dataclasses.fields(f.kernel):
            if (
                field.metadata.get("pytree_node", True)
                and getattr(f.kernel, field.name) is not None
            ):
                arrays[f"kernel.{field.name}"] = getattr(f.kernel, field.name)
    archive = io.BytesIO()
    np.savez_compressed(archive, **arrays)
    return archive.getvalue()


def _fits_format_1(policy: Policy) -> bool:
    seen, done = policy.observations, policy.actions
    return (
        name_of(policy.expansion.kernel) == "gaussian"
        and isinstance(seen, Numbers)
        and seen.kind != CATEGORY
        and isinstance(done, Numbers)
        and (done.kind == REAL or (done.kind == CATEGORY and not done.shape))
    )


def read(path: Path) -> Policy:
    try:
        with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as file:
            check_format(path, int(file["format"]), FORMAT)
            data = dict(file)
        observations, actions = _spaces(data)
        if data["format"] == 1:
            data |= {"kernel": "gaussian", "atoms": data["points"]}
            data["kernel.bandwidth"] = data["bandwidth"]
        extras = json.loads(str(data.get("controller", "{}")))
        valid, fallback = extras.get("guard", ((), None))
        if data["format"] == 3:
            data["atoms"] = data["centers"]
        if str(data["kernel"]) not in KERNELS:
            raise InputError(f"{path} has the kernel '{data['kernel']}'. Upgrade kqjax")
        fields = {name[7:]: x for name, x in data.items() if name.startswith("kernel.")}
        kernel = KERNELS[str(data["kernel"])].make(jnp.asarray(fields["bandwidth"]), actions.domain)
        return Policy(
            expansion=from_atoms(kernel.replace(**fields), data["atoms"], data["weights"]),
            prior=jnp.asarray(data["prior"], float),
            observations=observations,
            actions=actions,
            starts=int(data["action_starts"]),
            ascent_steps=int(data["ascent_steps"]),
            memory=Memory.from_description(extras.get("memory")),
            guard=Guard(tuple(map(tuple, valid)), fallback and tuple(fallback)),
        )
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have their own
        raise InputError(
            f"{path} is damaged, or is not a policy file ({type(error).__name__})"
        ) from error


def _spaces(data: dict[str, Any]) -> tuple[Space, Space]:
    if "spaces" in data:
        spaces = json.loads(str(data["spaces"]))
        return from_description(spaces["observations"]), from_description(spaces["actions"])
    observations, actions = Numbers.unbounded(tuple(data["obs_shape"].tolist())), data["actions"]
    if actions.dtype.kind == "i":
        return observations, Numbers.finite(len(actions), int(actions[0]))
    ends = (data[end].reshape(actions.shape[1:]) for end in ("action_low", "action_high"))
    return observations, Numbers.box(*ends)
