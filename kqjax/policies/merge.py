"""One policy from several that were trained on different regions."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from kqjax.core.errors import InputError
from kqjax.envs.spaces import outline
from kqjax.policies import actors, teaching
from kqjax.policies.policy import Policy, is_actor

_STATES_AN_ATOM, _NEIGHBOURS = 16, 4
_RIDGE = 1e-5


def merge(policies: Sequence[Policy]) -> Policy:
    """A policy that, at each observation, has the Q of the one whose atoms are densest there.

    The policies need the same spaces and kind of kernel, and should share their rewards and
    discount. The result has at most all their atoms; ``compress`` makes it smaller.

    Returns:
        One ``Policy``.

    Raises:
        InputError: if the policies do not go together.
    """
    policies = list(policies)
    if not policies or not all(
        isinstance(p, Policy) and not np.ndim(p.prior) and p.order for p in policies
    ):
        raise InputError("merge takes a list of policies, each with one or more atoms")
    first, size = policies[0], policies[0].observations.domain.width
    if len({_kind(policy) for policy in policies}) > 1:
        raise InputError(
            f"policies of different kinds cannot be merged: {'; '.join(map(_kind, policies))}"
        )
    kernel = first.expansion.kernel.blended([policy.expansion.kernel for policy in policies])
    atoms = [teaching.atoms_of(policy) for policy in policies]

    def belongs(obs: np.ndarray, owner: int) -> np.ndarray:
        gaps = [
            np.sort(teaching.distances(kernel, obs, x[:, :size]))[:, :_NEIGHBOURS] for x in atoms
        ]
        return np.argmin([gap.mean(1) for gap in gaps], axis=0) == owner

    parts, kept = [], []
    for owner, policy in enumerate(policies):
        obs = teaching.around_atoms(policy, _STATES_AN_ATOM * policy.order)
        mine = belongs(obs, owner)
        parts.append(jax.tree.map(lambda x, mine=mine: x[mine], teaching.lessons(policy, obs)))
        kept.append(atoms[owner][belongs(atoms[owner][:, :size], owner)])
    taught = jax.tree.map(lambda *x: jnp.concatenate(x), *parts)
    if all(map(is_actor, policies)):
        return actors.through(first, kernel, np.concatenate(kept)[:, :size], taught)
    prior = min(float(policy.prior) for policy in policies)
    f = teaching.fitted(kernel, np.concatenate(kept), taught, prior, _RIDGE)
    return first.replace(expansion=f, prior=jnp.asarray(prior, float))


def _kind(policy: Policy) -> str:
    domain = policy.actions.domain
    return (
        f"a {type(policy.expansion.kernel).__name__} kernel, observations that are "
        f"{outline(policy.observations)}{' with memory' * bool(policy.memory)}, "
        f"and actions from {domain.least} to {domain.greatest}"
    )
