"""Making a registered Gymnasium environment. A process that only does that needs no JAX."""

from typing import Any

import gymnasium


def make(spec: Any, /, **arguments: Any) -> gymnasium.Env:
    # By its id where this process knows it, so that Gymnasium adds its usual wrappers.
    gymnasium.registry.setdefault(spec.id, spec)
    return gymnasium.make(spec.id, **arguments)
