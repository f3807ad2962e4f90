"""Why Q has its value at one point, and which observations it depends on."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from kqjax.envs.spaces import Numbers, Space

_SMALL = 0.15  # of the largest term, below which a term is not printed


@dataclasses.dataclass(frozen=True)
class Explanation:
    """Why Q has its value at one point. The arrays have a row for each atom, largest first."""

    q: float  # prior + contributions.sum() + rest
    prior: float
    rest: float  # what the atoms not listed add, and a linear term if there is one
    coverage: float  # 1 on an atom; near 0 far from all of them, where Q is just the prior
    observations: Any  # in the environment's own form, as a batch
    actions: Any
    weights: np.ndarray
    contributions: np.ndarray  # weight × kernel
    places: list[str] = dataclasses.field(repr=False)  # each atom, in words

    def __str__(self) -> str:
        lines = [f"Q = {self.q:.4g}, coverage {self.coverage:.3f}", f"{self.prior:+12.4g}  prior"]
        for amount, place in zip(self.contributions, self.places, strict=True):
            lines.append(f"{amount:+12.4g}  atom at {place}")
        return "\n".join([*lines, f"{self.rest:+12.4g}  all other atoms"])


class Terms(NamedTuple):
    """Of Q at one point, with a row for each atom."""

    points: np.ndarray  # the codes of its observation and action
    weights: np.ndarray
    kernels: np.ndarray
    coverage: float


def explained(
    q: float, prior: float, terms: Terms, top: int, observations: Space, actions: Space
) -> Explanation:
    contributions, size = terms.weights * terms.kernels, observations.domain.width
    leaders = np.argsort(-np.abs(contributions))[:top]
    states, codes = terms.points[leaders, :size], terms.points[leaders, size:]
    return Explanation(
        q=q,
        prior=prior,
        rest=float(q - prior - contributions[leaders].sum()),
        coverage=float(np.clip(terms.coverage, 0, 1)),
        observations=observations.decode(states, np),
        actions=actions.decode(codes, np),
        weights=terms.weights[leaders],
        contributions=contributions[leaders],
        places=[
            f"{in_words(observations, s)}, action {in_words(actions, a)}"
            for s, a in zip(states, codes, strict=True)
        ],
    )


def in_words(space: Space, code: np.ndarray) -> str:
    value = space.decode(code, np)
    if isinstance(space, Numbers) and space.names:
        pairs = zip(space.names, np.ravel(value), strict=True)
        return f"[{', '.join(f'{name} = {x:.3g}' for name, x in pairs)}]"
    with np.printoptions(formatter={"float_kind": "{:.3g}".format}):
        return str(value)


@dataclasses.dataclass(frozen=True)
class Metric:
    """The combinations of observations along which the kernel varies, most important first.

    Combination i is ``(obs - center) @ directions[i]``, in units of the kernel's length scale.
    """

    directions: np.ndarray  # [n, n]
    shares: np.ndarray  # [n] of the atoms' spread, as the kernel measures it
    center: np.ndarray  # [n] the atoms' mean
    spread: np.ndarray  # [n] the atoms' standard deviation along each observation
    names: list[str]

    def formula(self, index: int, most: int = 4) -> str:
        """The main terms of a combination, with each observation in standard deviations."""
        terms = self.directions[index] * self.spread
        terms = terms / (np.abs(terms).max() or 1)
        leaders = [i for i in np.argsort(-np.abs(terms))[:most] if abs(terms[i]) >= _SMALL]
        return " ".join(f"{terms[i]:+.2f} {self.names[i]}" for i in leaders)

    def __str__(self) -> str:
        needed = np.searchsorted(np.cumsum(self.shares), 0.95) + 1
        lines = [f"{x:6.0%}  {self.formula(i)}" for i, x in enumerate(self.shares[:needed])]
        return "\n".join([" share  combination of standardized observations", *lines])


def metric_of(atoms: np.ndarray, transform: np.ndarray, observations: Space) -> Metric:
    size = observations.domain.width
    atoms = atoms if len(atoms) else np.zeros((1, size))
    embedded = (atoms - atoms.mean(0)) @ transform
    variances, axes = np.linalg.eigh(embedded.T @ embedded)
    directions, variances = (transform @ axes).T[::-1], np.maximum(variances[::-1], 0)
    spread = atoms.std(0)
    leading = directions[np.arange(size), np.abs(directions * spread).argmax(1)]
    return Metric(
        directions=directions * np.where(leading < 0, -1, 1)[:, None],
        shares=variances / (variances.sum() or 1),
        center=atoms.mean(0),
        spread=spread,
        names=code_labels(observations),
    )


def code_labels(observations: Space) -> list[str]:
    """What to call each coordinate of an observation's code."""
    domain, names = observations.domain, observations.labels("observation")
    return [
        f"{names[dimension]} is choice {i - domain.firsts[dimension]}" if hot else names[dimension]
        for i, (dimension, hot) in enumerate(zip(domain.source, domain.hot, strict=True))
    ]
