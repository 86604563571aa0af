"""Classical tests from the moments of normal groups, which may be NumPy or JAX arrays."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxbf._display import describe_pvalue
from jaxbf._engine.settings import namespace
from jaxbf._families.moments import Moments
from jaxbf._numerics.special import f_tails, hypergeometric, normal_two_sided
from jaxbf._protocol.reporting import ClassicalTest

# A report warns when a test of the model's assumption has a p-value below this.
CAUTION_LEVEL = 0.01


def _weighted(moments: Moments) -> tuple[Any, Any, Any]:
    """Return each group's share of the precision, the Graybill–Deal mean, and its naive variance."""
    precision = (moments.n - 1) / moments.spread**2
    share = precision / precision.sum()
    return share, (share * moments.centre).sum(), 1 / precision.sum()


def graybill_deal(moments: Moments) -> Any:
    return moments.origin + moments.unit * _weighted(moments)[1]


def gde1(moments: Moments, mu0: Any, as_printed: bool = False) -> ClassicalTest:
    share, mean, variance = _weighted(moments)
    whole = 1 / (variance * moments.unit**2) if as_printed else None
    terms = share * (1 - share) if whole is None else share * whole / (whole - share**2)
    variance = variance * (1 + 4 * (terms / (moments.n + 1)).sum())
    z = (mean - (mu0 - moments.origin) / moments.unit) / variance**0.5
    return ClassicalTest(z**2, normal_two_sided(z)).named("Graybill–Deal test with a first-order variance", "χ²", 1)


def gde2(moments: Moments, mu0: Any) -> ClassicalTest:
    share, mean, variance = _weighted(moments)
    variance = variance * hypergeometric((moments.n + 1) / 2, share).sum()
    statistic = (mean - (mu0 - moments.origin) / moments.unit) ** 2 / variance
    return f_test(statistic, 1.0, _satterthwaite(moments)).named("Graybill–Deal test with the unbiased variance")


def chi_square(name: str, statistic: Any, freedom: int) -> ClassicalTest:
    """Return the χ² test of a statistic.

    The tail probability is a finite sum, plus an error function for an odd number of degrees of freedom.
    """
    xp, powers = namespace(statistic), np.arange(freedom // 2) + freedom % 2 / 2
    half = xp.maximum(statistic, 1e-300) / 2
    terms = xp.exp(powers * xp.log(half) - half - np.array([math.lgamma(power + 1) for power in powers]))
    pvalue = terms.sum() + (normal_two_sided(xp.sqrt(2 * half)) if freedom % 2 else 0)
    return ClassicalTest(statistic, pvalue).named(name, "χ²", freedom)


def f_test(statistic: Any, top: Any, bottom: Any) -> ClassicalTest:
    return ClassicalTest(statistic, f_tails(statistic, top, bottom)[1]).named("F test", "F", top, bottom)


def student_test(statistic: Any, freedom: Any) -> ClassicalTest:
    return ClassicalTest(statistic, f_tails(statistic**2, 1.0, freedom)[1]).named("Student's t test", "t", freedom)


def t_test(moments: Moments, difference: Any) -> ClassicalTest:
    """Return Student's test of one group's mean against a value, or Welch's test of the difference of two means."""
    statistic = difference / (moments.spread**2 / (moments.n - 1)).sum() ** 0.5
    test = student_test(statistic, _satterthwaite(moments))
    return test.named("Welch's t test") if len(moments.n) > 1 else test


def _satterthwaite(moments: Moments) -> Any:
    squares = (moments.spread / moments.spread.max()) ** 2 / (moments.n - 1)
    return squares.sum() ** 2 / (squares**2 / (moments.n - 1)).sum()


def variance_ratio(moments: Moments, alternative: str = "two-sided") -> ClassicalTest:
    """Return the F test of the second group's variance over the first's."""
    n, spread = moments.n, moments.spread
    ratio = (spread[1] / spread[0]) ** 2 * n[1] / (n[1] - 1) * (n[0] - 1) / n[0]
    less, greater = f_tails(ratio, n[1] - 1, n[0] - 1)
    two_sided = 2 * less * (less < greater) + 2 * greater * (less >= greater)
    pvalue = {"less": less, "greater": greater, "two-sided": two_sided}[alternative]
    return ClassicalTest(ratio, pvalue).named("F test of the second variance over the first", "F", n[1] - 1, n[0] - 1)


def _welch_pvalue(n: Any, centre: Any, spread: Any) -> float:
    k, precision = len(n), (n - 1) / spread**2
    share = precision / precision.sum()
    slack = ((1 - share) ** 2 / (n - 1)).sum() / (k * k - 1)
    statistic = precision @ (centre - share @ centre) ** 2 / (k - 1) / (1 + 2 * (k - 2) * slack)
    return f_tails(statistic, k - 1.0, 1 / (3 * slack))[1]


def pooling_misleads(n: Any, centre: Any, spread: Any) -> bool:
    """Return whether one variance for all the groups changes what the data say about their means.

    That is so if the p-values of the F test and of Welch's differ tenfold, unless both are far too small to matter.
    """
    used = (n > 1) & (spread > 0)
    n, centre, spread, k = n[used], centre[used], spread[used], used.sum()
    between, within = n @ (centre - n @ centre / n.sum()) ** 2 / (k - 1), n @ spread**2 / (n.sum() - k)
    low, high = sorted([f_tails(between / within, k - 1.0, n.sum() - k)[1], _welch_pvalue(n, centre, spread)])
    return bool(high > max(10 * low, 1e-3))


def disagreeing_means(moments: Moments, names: Sequence[str]) -> str | None:
    """Return a description of the evidence if Welch's test finds that the means differ, and otherwise None."""
    pvalue = _welch_pvalue(*moments[:3]) if len(names) > 1 else 1.0
    if not pvalue < CAUTION_LEVEL:
        return None
    lowest, highest = names[int(np.argmin(moments.centre))], names[int(np.argmax(moments.centre))]
    return f"Welch's test: {describe_pvalue(pvalue)}; lowest in group {lowest}, highest in group {highest}"


def overdispersion(counts: np.ndarray, means: np.ndarray, freedom: float, binomial: Any = None) -> str | None:
    """Return a description of the evidence if counts vary more than Poisson counts with these means, or else None.

    For binomial counts, ``binomial`` holds their variances.
    """
    from scipy import special

    variances = means if binomial is None else binomial
    counts, means, variances = (part[variances > 0] for part in (counts, means, variances))
    if freedom < 1 or not len(means):
        return None
    statistic = ((counts - means) ** 2 / variances).sum()
    # Pearson's statistic varies more than a χ² when some means are small, so the χ² is scaled to its variance.
    variance = 2 * freedom + max((1 / variances).sum() - len(means) ** 2 / variances.sum(), 0)
    scale = variance / (2 * freedom)
    pvalue = special.chdtrc(freedom / scale, statistic / scale)
    if statistic < 1.2 * freedom or not pvalue < CAUTION_LEVEL / 5:
        return None
    law = "Poisson" if binomial is None else "binomial"
    return f"their variance is {statistic / freedom:.3g} times the {law} variance, {describe_pvalue(pvalue)}"
