"""How often the default conclusion is strong: against a true null, and for a large effect."""

import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxbf
from bench.timing import print_table
from jaxbf._factors.availability import leading_method
from jaxbf._studies.design import make_design

NULL_REPLICATES, EFFECT_REPLICATES = 4000, 100
# A report on terms lists the evidence for effects first, and the strongest of it first.
_STRONG = re.compile(r"here is (?:very strong|strong|extreme) evidence that (?!\S+ has no effect)(?:.*?\(H(\d)\))?")


class Design(NamedTuple):
    """A test, a truth under its point null, one with a large effect, and the size of each group from the least up."""

    model: Any
    null: Any
    effect: Any
    groups: int
    sizes: tuple[int, ...]
    null_hypothesis: int = 0


def _two(model: Any, truth: Callable[[Any], Any], least: int = 2, null_hypothesis: int = 0) -> Design:
    """Return a design in which the parameter of the second group is three times that of the first."""
    return Design(model, truth((1, 1)), truth((1, 3)), 2, (least, least + 1, 5, 10, 30), null_hypothesis)


def _slope(family: str, truth: Callable[[Any], Any], least: int) -> Design:
    return Design(jaxbf.Regression(family=family), truth([0.0]), truth([1.0]), 1, (least, 5, 10, 20, 60))


def _repeated(hypotheses: str | None, conditions: int, sizes: tuple[int, ...]) -> Design:
    null, trend = (jaxbf.CorrelatedNormal(tuple(np.linspace(0, end, conditions)), 1, 0.5) for end in (0, 1))
    return Design(jaxbf.RepeatedMeasures(hypotheses), null, trend, conditions, sizes)


_SMALL = (2, 3, 5, 10, 30)
DESIGNS = {
    "NormalCommonMean": Design(jaxbf.NormalCommonMean(0), jaxbf.Normal(0, (1, 2)), jaxbf.Normal(1, (1, 2)), 2, _SMALL),
    "GammaMeans": _two(jaxbf.GammaMeans(), lambda means: jaxbf.Gamma(2, means)),
    "LognormalVariances": _two(jaxbf.LognormalVariances(), lambda sds: jaxbf.Lognormal(0, sds)),
    "GenExpShape": Design(jaxbf.GenExpShape(), jaxbf.GenExp(1), jaxbf.GenExp(3), 1, _SMALL, 1),
    "NormalMean": Design(jaxbf.NormalMean(0), jaxbf.Normal(0), jaxbf.Normal(1), 1, _SMALL, 1),
    "TwoNormalMeans": Design(jaxbf.TwoNormalMeans(), jaxbf.Normal(0), jaxbf.Normal((0, 1)), 2, _SMALL, 1),
    "NormalVariances": _two(jaxbf.NormalVariances(), lambda sds: jaxbf.Normal(0, sds)),
    "Anova": Design(jaxbf.Anova(), jaxbf.Normal(0), jaxbf.Normal((0, 0, 1)), 3, _SMALL),
    "Anova, four ordered means": Design(
        jaxbf.Anova("a = b = c = d; a < b < c < d; complement"),
        jaxbf.Normal(0),
        jaxbf.Normal((0, 0.5, 1, 1.5)),
        4,
        _SMALL,
    ),
    "Regression": _slope("gaussian", jaxbf.Linear, 3),
    "Regression, logistic": _slope("binomial", jaxbf.Logistic, 3),
    "Regression, Poisson": _slope("poisson", jaxbf.LogLinear, 2),
    "Regression, Cox": _slope("cox", jaxbf.ProportionalHazards, 2),
    "Correlation": Design(
        jaxbf.Correlation(), jaxbf.CorrelatedNormal(), jaxbf.CorrelatedNormal(correlation=0.6), 2, (3, 4, 5, 10, 30), 1
    ),
    "Proportions": Design(
        jaxbf.Proportions(), jaxbf.Bernoulli(0.5), jaxbf.Bernoulli((0.25, 0.75)), 2, (1, 2, 5, 10, 30)
    ),
    "RepeatedMeasures, six conditions": _repeated(None, 6, (7, 8, 10, 15, 30)),
    "RepeatedMeasures, three ordered": _repeated("a = b = c; a < b < c; complement", 3, (4, 5, 7, 10, 30)),
    "FactorialAnova, any term of a 2 × 3 mixed design": Design(
        jaxbf.FactorialAnova("y ~ group * time", "id", within="time"),
        *(jaxbf.CellMeans([[0, 0, 0], [0, end / 2, end]], 1, 0.5) for end in (0, 1)),
        2,
        _SMALL,
    ),
    "MetaAnalysis": Design(
        jaxbf.MetaAnalysis(), jaxbf.RandomEffects(0, 0.2, 0.2), jaxbf.RandomEffects(0.5, 0.2, 0.2), 1, _SMALL, 1
    ),
    "PoissonRates": _two(jaxbf.PoissonRates(), jaxbf.Poisson, 1),
    "ExponentialMeans": _two(jaxbf.ExponentialMeans(), jaxbf.Exponential, 1),
    "WeibullShape": Design(jaxbf.WeibullShape(), jaxbf.Weibull(1), jaxbf.Weibull(2), 1, _SMALL, 1),
    "WeibullScales": _two(jaxbf.WeibullScales(), lambda scales: jaxbf.Weibull(1.5, scales)),
    "InverseGaussianMeans": _two(jaxbf.InverseGaussianMeans(), lambda means: jaxbf.InverseGaussian(means, 4)),
    "LifetimeFamily": Design(jaxbf.LifetimeFamily(), jaxbf.Exponential(), jaxbf.Weibull(3), 1, (2, 3, 10, 30, 200)),
}


def is_strong(model: Any, data: Any, null: int, method: str) -> bool:
    """Return whether the report's own sentence claims strong evidence for another hypothesis than the null."""
    try:
        found = _STRONG.search(jaxbf.analyze(model, data, methods=method).conclusion)
    except jaxbf.InputError:
        return False
    return found is not None and found[1] != str(null + 1)


def strong_rate(design: Design, truth: Any, size: int, replicates: int) -> float:
    """Return the share of data sets with a strong conclusion against the null.

    A study picks out those with any factor of 10 against the null, since only their reports can be strong.
    """
    model, sizes, null = design.model, (size,) * design.groups, design.null_hypothesis
    with jax.enable_x64(True):
        method = leading_method(make_design(model, truth, sizes, seed=0, methods=None).cells[0].models[0], sizes)
    study = jaxbf.simulate(model, truth, sizes, replicates, methods=method)
    log_bf = study.log_bf[method]
    # An average over models can reach 10 against another only if some pair of models does.
    log_bf = np.tril(log_bf).max(axis=2) if isinstance(model, jaxbf.FactorialAnova) else log_bf[:, :, null]
    picked = np.flatnonzero((log_bf >= np.log(10)).any(axis=1))
    return sum(is_strong(model, study.data(int(at)), null, method) for at in picked) / replicates


def fitted_rates(size: int, slope: float, replicates: int) -> float:
    """Return the rate for `Fitted`, which has no studies, on ordinary least squares fits."""
    import statsmodels.api as sm

    x, noise = np.random.default_rng(0).normal(size=(2, replicates, size))
    fits = (sm.OLS(slope * own + error, sm.add_constant(own)).fit() for own, error in zip(x, noise, strict=True))
    return float(np.mean([is_strong(jaxbf.Fitted("x1 = 0"), fit, 0, "fbf") for fit in fits]))


def row(name: str, sizes: tuple[int, ...], null: list[float], effect: list[float]) -> list[str]:
    listed = [map(str, sizes), (f"{100 * rate:.1f}" for rate in null), (f"{100 * rate:.0f}" for rate in effect)]
    return [name, *map(", ".join, listed)]


def measure(name: str) -> list[str]:
    design = DESIGNS[name]
    runs = (design.null, NULL_REPLICATES), (design.effect, EFFECT_REPLICATES)
    return row(name, design.sizes, *([strong_rate(design, t, n, count) for n in design.sizes] for t, count in runs))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows, sizes = list(map(measure, DESIGNS)), (3, 4, 10, 20, 60)
    fitted = [[fitted_rates(n, *run) for n in sizes] for run in ((0.0, NULL_REPLICATES // 4), (1.0, EFFECT_REPLICATES))]
    header = ["Test", "Size of each group", "Strong against a true null, %", "Strong for a large effect, %"]
    print_table(header, [*rows, row("Fitted, least squares", sizes, *fitted)])
