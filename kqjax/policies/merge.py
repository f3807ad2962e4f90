"""One policy from several that were trained on different regions."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kqjax.core.errors import InputError
from kqjax.envs.spaces import outline
from kqjax.policies import teaching
from kqjax.policies.actor import Actor
from kqjax.policies.greedy_q import GreedyQ
from kqjax.policies.policy import Policy
from kqjax.rkhs.additive import Additive

_STATES_AN_ATOM, _NEIGHBOURS = 16, 4
_RIDGE = 1e-5


def merge(policies: Sequence[Policy]) -> Policy:
    """A policy that, at each observation, acts as the one whose atoms are densest there.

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
    if len({_kind(policy) for policy in policies}) > 1:
        raise InputError(
            f"policies of different kinds cannot be merged: {'; '.join(map(_kind, policies))}"
        )
    transform, sites = np.hstack([p.transform() for p in policies]), [p.sites() for p in policies]

    def belongs(obs: np.ndarray, owner: int) -> np.ndarray:
        gaps = [np.sort(teaching.distances(transform, obs, x))[:, :_NEIGHBOURS] for x in sites]
        return np.argmin([gap.mean(1) for gap in gaps], axis=0) == owner

    around = [teaching.around_atoms(p, _STATES_AN_ATOM * len(p.sites())) for p in policies]
    regions = [obs[belongs(obs, owner)] for owner, obs in enumerate(around)]
    own: Any = policies
    if isinstance(policies[0], Actor):
        merged: Policy = _of_actors(own, regions)
    else:
        merged = _of_qs(own, regions, [belongs(x, owner) for owner, x in enumerate(sites)])
    seen = np.stack([p.seen for p in policies])
    objections = [p.provenance for p in policies if p.provenance.objection]
    return merged.replace(
        seen=jnp.stack([seen[:, 0].min(0), seen[:, 1].max(0)]),
        provenance=next(iter(objections), merged.provenance),
    )


def _of_qs(policies: list[GreedyQ], regions: list[np.ndarray], kept: list[np.ndarray]) -> GreedyQ:
    first, prior = policies[0], min(float(policy.prior) for policy in policies)
    kernel = first.expansion.kernel.blended([policy.expansion.kernel for policy in policies])
    parts = [teaching.sampled(p, x) for p, x in zip(policies, regions, strict=True) if len(x)]
    atoms = [teaching.atoms_of(p)[own] for p, own in zip(policies, kept, strict=True)]
    taught = jax.tree.map(lambda *x: jnp.concatenate(x), *parts)
    f = teaching.fitted(kernel, np.concatenate(atoms), taught, prior, _RIDGE)
    return first.replace(expansion=f, prior=jnp.asarray(prior, float))


def _of_actors(policies: list[Actor], regions: list[np.ndarray]) -> Actor:
    """On the heads of all. The critic is fitted at each one's action, and at others."""
    first, pairs = policies[0], [x for x in zip(policies, regions, strict=True) if len(x[1])]
    outputs, heads = (
        [p.network(x) for p, x in pairs],
        Additive.joined([p.network for p in policies]),
    )
    merged = first.replace(
        network=first.imitating(heads, np.concatenate(regions), np.concatenate(outputs)),
        visited=jnp.concatenate([p.visited for p in policies]),
    )
    flat, inputs, targets = (
        merged.replace(critic=jax.tree.map(jnp.zeros_like, first.critic)),
        [],
        [],
    )
    for policy, obs in pairs:
        best = policy.best_of_each(obs)
        for point in (jnp.hstack([obs, best]), jnp.hstack([obs, best[::-1]])):
            bend = policy.replace(critic=flat.critic).q_at(point) - flat.q_at(point)
            inputs.append(policy.parts(point)[2])
            targets.append(policy.critic(inputs[-1]).at[:, 0].add(bend))
    critic = Additive.joined([p.critic for p in policies])
    return merged.replace(critic=critic.refitted(np.concatenate(inputs), np.concatenate(targets)))


def _kind(policy: Any) -> str:
    if isinstance(policy, Actor):
        law = (
            f"an actor with {policy.network.centers.shape[2]} {policy.network.profile} atoms a head"
        )
    else:
        law = f"a {type(policy.expansion.kernel).__name__} kernel"
    domain = policy.actions.domain
    return (
        f"{law}, observations that are {outline(policy.observations)}"
        f"{' with memory' * bool(policy.memory)}, and actions from {domain.least} to "
        f"{domain.greatest}"
    )
