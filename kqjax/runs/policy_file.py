"""A policy as one small .npz file, which NumPy alone can run. docs/formats.md describes it."""

import io
import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from kqjax.actions import Actions
from kqjax.errors import InputError
from kqjax.policy import Policy
from kqjax.rkhs.expansion import from_atoms
from kqjax.runs.files import check_format, write_atomically

FORMAT = 1


def save_policy(policy: Policy, path: str | os.PathLike[str]) -> None:
    """Write ``policy`` to ``path``, replacing any file there."""
    f, space = policy.expansion, policy.actions
    live = np.asarray(f.live)
    if live.ndim != 1:
        raise InputError("this is a batch of policies: pick one")
    # A reader without the ascent needs a finer grid.
    codes = space.grid({1: 201, 2: 41**2}.get(space.width, 4096)).astype(f.weights.dtype)
    content = io.BytesIO()
    np.savez_compressed(
        content,
        format=FORMAT,
        points=np.asarray(f.points)[live],
        weights=np.asarray(f.weights)[live],
        bandwidth=f.bandwidth,
        prior=policy.prior,
        action_codes=codes,
        actions=space.decode(jnp.asarray(codes)),
        obs_shape=np.array(policy.obs_shape, np.int64),
        action_low=space.low,
        action_high=space.high,
        action_starts=policy.starts,
        ascent_steps=policy.ascent_steps,
    )
    write_atomically(Path(path).expanduser(), content.getvalue())


def read(path: Path) -> Policy:
    try:
        with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as file:
            check_format(path, int(file["format"]), FORMAT)
            data = dict(file)
        actions = data["actions"]
        if actions.dtype.kind == "i":
            space = Actions.finite(len(actions), int(actions[0]))
        else:
            space = Actions.box(
                *(data[end].reshape(actions.shape[1:]) for end in ("action_low", "action_high"))
            )
        return Policy(
            expansion=from_atoms(data["bandwidth"], data["points"], data["weights"]),
            prior=jnp.asarray(data["prior"], float),
            obs_shape=tuple(data["obs_shape"].tolist()),
            actions=space,
            starts=int(data["action_starts"]),
            ascent_steps=int(data["ascent_steps"]),
        )
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have their own
        raise InputError(
            f"{path} is damaged, or is not a policy file ({type(error).__name__})"
        ) from error
