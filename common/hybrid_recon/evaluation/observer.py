"""A model observer: how well a known, faint object can be told from noise."""

import itertools
from dataclasses import dataclass

import numpy as np

_BAND_EDGES = (1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4)  # cycles/mm
_ORIENTATIONS = 4


def gabor_channels(side: int, pixel_mm: float) -> np.ndarray:
    """(channel, y, x), centred: four octaves, each in four orientations and two phases."""
    y, x = (np.indices((side, side)) - (side - 1) / 2) * pixel_mm
    channels = []
    for low, high in itertools.pairwise(_BAND_EDGES):
        width = 4 * np.log(2) / (np.pi * (high - low))
        envelope = np.exp(-4 * np.log(2) * (x**2 + y**2) / width**2)
        for angle in np.arange(_ORIENTATIONS) * np.pi / _ORIENTATIONS:
            wave = np.pi * (low + high) * (x * np.cos(angle) + y * np.sin(angle))
            channels += [envelope * np.cos(wave), envelope * np.sin(wave)]
    return np.array([channel / np.linalg.norm(channel) for channel in channels])


@dataclass(frozen=True)
class Ratings:
    """An observer's ratings of images with and without the object."""

    present: np.ndarray
    absent: np.ndarray

    @property
    def detectability(self) -> float:
        """d′, the distance of the two means in standard deviations."""
        return float((self.present.mean() - self.absent.mean()) / np.sqrt((self.present.var() + self.absent.var()) / 2))

    def roc(self) -> tuple[np.ndarray, np.ndarray]:
        """The shares of false and of true alarms, as the threshold falls."""
        thresholds = np.unique(np.concatenate([self.present, self.absent, [np.inf]]))[::-1]
        false, true = (
            1 - np.searchsorted(np.sort(each), thresholds) / len(each) for each in (self.absent, self.present)
        )
        return false, true

    @property
    def area(self) -> float:
        """Under the ROC curve."""
        false, true = self.roc()
        return float(np.sum(np.diff(false) * (true[1:] + true[:-1])) / 2)


def hotelling_ratings(present: np.ndarray, absent: np.ndarray, channels: np.ndarray) -> Ratings:
    """A channelised Hotelling observer's, of regions (scan, region, y, x) from at least two scans.

    Each scan is rated by a template from the other scans, since one that has seen an image rates it too well.
    """
    outputs = [np.einsum("sryx,cyx->src", regions, channels) for regions in (present, absent)]
    ratings: tuple[list[np.ndarray], list[np.ndarray]] = [], []
    for scan in range(len(present)):
        with_it, without = (np.delete(each, scan, 0).reshape(-1, len(channels)) for each in outputs)
        covariance = (np.cov(with_it.T) + np.cov(without.T)) / 2
        # Wide channels differ little within a small region, which leaves the covariance near singular.
        covariance += 1e-2 * np.trace(covariance) / len(channels) * np.eye(len(channels)) + 1e-12
        signal = with_it.mean(0) - without.mean(0)
        template = np.linalg.solve(covariance, signal)
        template /= np.sqrt(template @ covariance @ template) or 1
        for rated, each in zip(ratings, outputs, strict=True):
            rated.append((each[scan] - without.mean(0)) @ template)
    return Ratings(np.concatenate(ratings[0]), np.concatenate(ratings[1]))


def matching_dose(doses: np.ndarray, detectabilities: np.ndarray, wanted: float) -> float | None:
    """The lowest dose that reaches `wanted`, interpolated in its square root; None outside the doses tried."""
    order = np.argsort(doses)
    roots, reached = np.sqrt(doses[order]), np.maximum.accumulate(detectabilities[order])
    return float(np.interp(wanted, reached, roots) ** 2) if reached[0] <= wanted <= reached[-1] else None
