"""Summaries of returns over seeds."""

from collections.abc import Callable

import numpy as np


def interquartile_mean(values: np.ndarray) -> np.ndarray:
    """The mean of the middle half, along the last axis. NaN counts as the worst."""
    from scipy.stats import trim_mean  # slow to import

    return trim_mean(np.where(np.isnan(values), -np.inf, values), 0.25, axis=-1)


def bootstrap_interval(
    values: np.ndarray, statistic: Callable[[np.ndarray], np.ndarray] = interquartile_mean
) -> tuple[float, float]:
    """The 95% percentile interval of a ``statistic`` of the last axis, from 2,000 resamples."""
    resamples = np.random.default_rng(0).choice(values, (2000, len(values)))
    low, high = np.quantile(statistic(resamples), [0.025, 0.975], method="nearest")
    return float(low), float(high)
