"""A policy as one small .npz file, which NumPy alone can run. docs/formats.md describes it."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from kqjax.core.errors import InputError, reading
from kqjax.envs.memory import Memory
from kqjax.envs.spaces import Numbers, from_description
from kqjax.policies.actor import Actor
from kqjax.policies.greedy_q import GreedyQ
from kqjax.policies.guards import Guard
from kqjax.policies.integral import Loops
from kqjax.policies.policy import Policy, Provenance
from kqjax.rkhs.additive import Additive
from kqjax.rkhs.expansion import from_atoms
from kqjax.rkhs.kernels import KERNELS
from kqjax.storage import old_policies, states
from kqjax.storage.files import check_format

FORMAT = 4


def describe(policy: Policy) -> dict[str, Any]:
    """All that is no array, as plain data."""
    parts = {name: getattr(policy, name) for name in ("observations", "actions", "memory")}
    found = {name: part and part.describe() for name, part in parts.items()}
    found |= {"guard": policy.guard, "provenance": policy.provenance}
    found["loops"] = policy.loops and [policy.loops.readings, policy.loops.set_points]
    if isinstance(policy, Actor):
        return found | {"profile": policy.network.profile, "is_squashed": policy.is_squashed}
    assert isinstance(policy, GreedyQ)
    search = {"starts": policy.starts, "ascent_steps": policy.ascent_steps}
    return found | search | {"kernel": KERNELS.name(type(policy.expansion.kernel))}


def assembled(described: Mapping[str, Any], arrays: Mapping[str, Any], expand: Any) -> Policy:
    """From ``describe`` and the arrays by name. ``expand`` gives the expansion from its kernel."""

    def group(prefix: str) -> dict[str, Any]:
        names = [name for name in arrays if name.rpartition(".")[0] == prefix]
        return {name.rpartition(".")[2]: jnp.asarray(arrays[name], float) for name in names}

    valid, fallback = described.get("guard", ((), None))
    places = described.get("loops")
    shared: dict[str, Any] = {
        "seen": jnp.asarray(arrays.get("seen", 0), float),
        "observations": from_description(described["observations"]),
        "actions": from_description(described["actions"]),
        "memory": Memory.from_description(described.get("memory")),
        "guard": Guard(tuple(map(tuple, valid)), fallback and tuple(fallback)),
        "loops": Loops(*map(tuple, places), **group("loops")) if places else None,
        "provenance": Provenance(*described.get("provenance", ())),
    }
    if "network.weights" in arrays:
        parts = {
            x: Additive(**group(x), profile=described["profile"]) for x in ("network", "critic")
        }
        own = {name: jnp.asarray(arrays[name], float) for name in ("curvature", "visited")}
        return Actor(**shared, **parts, **own, is_squashed=described["is_squashed"])  # type: ignore[arg-type]
    fields = group("kernel") | group("expansion.kernel")
    trend = np.asarray(fields.pop("trend", 0), float)
    kernel = KERNELS.find(described["kernel"]).make(fields["bandwidth"], shared["actions"].domain)
    policy = GreedyQ(
        **shared,
        expansion=expand(kernel.replace(**fields)),
        prior=jnp.asarray(arrays["prior"], float),
        starts=int(described["starts"]),
        ascent_steps=int(described["ascent_steps"]),
    )
    return policy if "seen" in arrays else old_policies.upgraded(policy, trend)


def content(policy: Policy) -> bytes:
    arrays, domain = states.flatten(policy), policy.actions.domain
    if isinstance(policy, GreedyQ):
        f, live = policy.expansion, np.asarray(policy.expansion.live)
        arrays = states.flatten({"kernel": f.kernel, "prior": policy.prior, "seen": policy.seen})
        # Under names that the older formats' readers lack, so that they fail and do not misread.
        arrays |= {"dictionary": np.asarray(f.points)[live], "weights": np.asarray(f.weights)[live]}
    arrays |= {"action_low": domain.low, "action_high": domain.high}
    archive = io.BytesIO()
    np.savez_compressed(archive, format=FORMAT, policy=json.dumps(describe(policy)), **arrays)
    return archive.getvalue()


def read(path: Path) -> Policy:
    with reading(path):
        return parsed(io.BytesIO(path.read_bytes()), path)


def parsed(stream: io.BytesIO, path: Any) -> Policy:
    try:
        with np.load(stream, allow_pickle=False) as file:
            check_format(path, int(file["format"]), FORMAT)
            data = dict(file)
        described = json.loads(str(data["policy"])) if "policy" in data else _upgrade(data)
        return assembled(
            described, data, lambda x: from_atoms(x, data["dictionary"], data["weights"])
        )
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have their own
        raise InputError(
            f"{path} is damaged, or is not a policy file ({type(error).__name__})"
        ) from error


def _upgrade(data: dict[str, Any]) -> dict[str, Any]:
    """Rename the arrays of formats 1 to 3, and give what ``describe`` would."""
    data["dictionary"] = data[("points", "atoms", "centers")[int(data["format"]) - 1]]
    data.setdefault("kernel.bandwidth", data.get("bandwidth"))
    found = {"starts": data["action_starts"], "ascent_steps": data["ascent_steps"]}
    found |= {"kernel": str(data.pop("kernel", "gaussian"))}
    found |= json.loads(str(data.get("controller", "{}")))
    if "spaces" in data:
        return found | json.loads(str(data["spaces"]))
    observations, actions = Numbers.unbounded(tuple(data["obs_shape"].tolist())), data["actions"]
    if actions.dtype.kind == "i":
        space = Numbers.finite(len(actions), int(actions[0]))
    else:
        space = Numbers.box(
            *(data[f"action_{x}"].reshape(actions.shape[1:]) for x in ("low", "high"))
        )
    return found | {"observations": observations.describe(), "actions": space.describe()}
