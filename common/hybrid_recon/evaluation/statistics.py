"""The significance tests of Liao et al. 2023. Each returns two-sided p-values."""

import numpy as np
from scipy import stats


def paired_t_test(a: np.ndarray, b: np.ndarray) -> float:
    """For two methods on the same cases. NaN with fewer than two cases."""
    if len(a) < 2:
        return float("nan")
    return 1.0 if np.array_equal(a, b) else float(stats.ttest_rel(a, b).pvalue)


def mann_whitney(a: np.ndarray, b: np.ndarray) -> float:
    """For two independent samples, or ordinal scores."""
    return float(stats.mannwhitneyu(a, b).pvalue)


def sidak(p_value: float, comparisons: int) -> float:
    """Corrects one of several comparisons."""
    return 1.0 if p_value >= 1 else float(-np.expm1(comparisons * np.log1p(-p_value)))


def two_way_anova(values: np.ndarray) -> dict[str, float]:
    """Repeated-measures ANOVA of (method, condition, case): p of `method`, `condition` and `interaction`.

    Each effect is tested against its own interaction with the case. One that cannot be tested is NaN.
    """

    def p_value(factors: tuple[int, ...]) -> float:
        effect = values.mean(tuple({0, 1} - set(factors)), keepdims=True)
        for axis in factors:
            effect = effect - effect.mean(axis, keepdims=True)
        cases, mean = values.shape[2], effect.mean(2, keepdims=True)
        freedom = int(np.prod([values.shape[axis] - 1 for axis in factors]))
        error = np.sum((effect - mean) ** 2)
        if not freedom or cases < 2 or not error:
            return float("nan")
        return float(stats.f.sf(cases * (cases - 1) * np.sum(mean**2) / error, freedom, freedom * (cases - 1)))

    return {"method": p_value((0,)), "condition": p_value((1,)), "interaction": p_value((0, 1))}
