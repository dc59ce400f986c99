"""The six image metrics of Liao et al. 2023, Equations 6 to 11. Images are real, (y, x)."""

import numpy as np
from scipy import ndimage

METRICS = ("mse", "nmse", "nrmse", "snr", "psnr", "ssim")
_EXACT_DB = 200.0  # stands for an exact image, since means and tests cannot take an infinity


def inside_object(reference: np.ndarray) -> np.ndarray:
    """The object's outline, filled: where the smoothed reference exceeds a tenth of its 99th percentile."""
    bright = ndimage.uniform_filter(reference, 3) > 0.1 * np.quantile(reference, 0.99)
    return ndimage.binary_fill_holes(bright) if bright.any() else np.ones(reference.shape, bool)


def image_metrics(
    image: np.ndarray, reference: np.ndarray, region: np.ndarray | None = None, peak: float | None = None
) -> dict[str, float]:
    """All six metrics over a boolean `region`, or the whole image. Nothing is rescaled to fit.

    NMSE and NRMSE are in percent, SNR and PSNR in dB. The peak is the reference's maximum by default. SNR is
    10 log10(1 / NMSE), which reproduces the paper's Table S2 where its Equation 9 does not. Where the reference is
    zero throughout, the three that are relative to it are NaN.
    """
    image, reference = image.astype(np.float64), reference.astype(np.float64)
    region = np.ones(reference.shape, bool) if region is None else region
    peak = peak or reference.max()
    mse = np.mean((image - reference)[region] ** 2)
    power = np.mean(reference[region] ** 2)
    nmse = mse / power if power else np.nan
    # As in scikit-image, pixels whose window leaves the image do not count.
    similarity = _ssim_map(image, reference, peak)[3:-3, 3:-3][region[3:-3, 3:-3]]
    with np.errstate(divide="ignore"):
        decibels = np.minimum([-10 * np.log10(nmse), 10 * np.log10(peak**2 / mse)], _EXACT_DB)
    values = mse, 100 * nmse, 100 * np.sqrt(nmse), *decibels
    return dict(zip(METRICS, map(float, (*values, similarity.mean())), strict=True))


def _ssim_map(a: np.ndarray, b: np.ndarray, peak: float) -> np.ndarray:
    mean_a, mean_b, square_a, square_b, product = (ndimage.uniform_filter(v, 7) for v in (a, b, a * a, b * b, a * b))
    unbiased = 49 / 48
    variances = unbiased * (square_a - mean_a**2 + square_b - mean_b**2)
    covariance = unbiased * (product - mean_a * mean_b)
    c1, c2 = (0.01 * peak) ** 2, (0.03 * peak) ** 2
    return (2 * mean_a * mean_b + c1) * (2 * covariance + c2) / ((mean_a**2 + mean_b**2 + c1) * (variances + c2))
