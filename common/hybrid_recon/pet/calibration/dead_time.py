"""The share of the time that detectors are live, from their singles rates."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Singles:
    """Readings in the order of their times: when in seconds, of which bucket of detectors, and its counts a second."""

    times: np.ndarray
    buckets: np.ndarray
    rates: np.ndarray

    def at(self, times: np.ndarray, buckets: int) -> np.ndarray:
        """(time, bucket). A bucket that was never read has the mean of the others."""
        rates = np.full((len(times), buckets), np.nan)
        for bucket in np.unique(self.buckets):
            own = self.buckets == bucket
            rates[:, bucket] = np.interp(times, self.times[own], self.rates[own])
        return np.where(np.isnan(rates), np.nanmean(rates, 1, keepdims=True), rates)


def live_share_of_time(rate: np.ndarray, paralysing_s: np.ndarray, non_paralysing_s: np.ndarray) -> np.ndarray:
    """Of a block with that singles rate: a non-paralysing loss, and then a paralysing one of what is left."""
    passed = 1 / (1 + rate * non_paralysing_s)
    return passed * np.exp(-paralysing_s * rate * passed)
