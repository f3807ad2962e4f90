"""Making a registered Gymnasium environment. A process that only does that needs no JAX."""

import copy
from typing import Any

import gymnasium


def make(spec: Any, /, **arguments: Any) -> gymnasium.Env:
    # By its id where this process knows it, so that Gymnasium adds its usual wrappers.
    gymnasium.registry.setdefault(spec.id, spec)
    return gymnasium.make(spec.id, **arguments)


def copying(factory: Any) -> gymnasium.Env:
    """A vector environment keeps an episode's last observation while it resets, with no copy."""
    return gymnasium.wrappers.TransformObservation(factory(), copy.deepcopy, None)
