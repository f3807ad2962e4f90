"""Summaries of returns over seeds."""

from collections.abc import Callable

import numpy as np


def interquartile_mean(values: np.ndarray) -> np.ndarray:
    """The mean of the middle half, along the last axis. NaN counts as the worst."""
    ordered = np.sort(np.where(np.isnan(values), -np.inf, values), axis=-1)
    cut = values.shape[-1] // 4
    return ordered[..., cut : values.shape[-1] - cut].mean(axis=-1)


def bootstrap_interval(
    values: np.ndarray, statistic: Callable[[np.ndarray], np.ndarray] = interquartile_mean
) -> tuple[float, float]:
    """The 95% percentile interval of a ``statistic`` of the last axis, from 2,000 resamples."""
    resamples = np.random.default_rng(0).choice(values, (2000, len(values)))
    low, high = np.quantile(statistic(resamples), [0.025, 0.975], method="nearest")
    return float(low), float(high)
