"""The papers' largest scenario for each model."""

from typing import Any, NamedTuple

import numpy as np

import jaxbf


class Scenario(NamedTuple):
    model: Any
    truth: Any
    sizes: tuple[int, ...]

    def data_sets(self, count: int) -> list[np.ndarray]:
        """An array for each group, with a row for each data set."""
        study = jaxbf.simulate(*self, count, methods="fbf", summary_only=True)
        return [np.array(rows) for rows in zip(*map(study.data, range(count)), strict=True)]


SCENARIOS = {
    "normal": Scenario(jaxbf.NormalCommonMean(0), jaxbf.Normal(0, (1, 1, 3)), (10, 10, 20)),
    "lognormal": Scenario(jaxbf.LognormalVariances(), jaxbf.Lognormal(0, (1, 2)), (20, 20)),
    "gamma": Scenario(jaxbf.GammaMeans(), jaxbf.Gamma(1, (1, 3)), (20, 20)),
    "genexp": Scenario(jaxbf.GenExpShape(), jaxbf.GenExp(1.5), (20,)),
}

# A scenario for every built-in test that has studies, and for each family of `Regression`.
EVERY_TEST = {
    "NormalCommonMean": Scenario(jaxbf.NormalCommonMean(0), jaxbf.Normal(0, (1, 3)), (10, 10)),
    "GammaMeans": Scenario(jaxbf.GammaMeans(), jaxbf.Gamma(1, (1, 3)), (10, 10)),
    "LognormalVariances": Scenario(jaxbf.LognormalVariances(), jaxbf.Lognormal(0, (1, 2)), (10, 10)),
    "GenExpShape": SCENARIOS["genexp"],
    "NormalMean": Scenario(jaxbf.NormalMean(0), jaxbf.Normal(0.5), (20,)),
    "TwoNormalMeans": Scenario(jaxbf.TwoNormalMeans(), jaxbf.Normal((0, 1), (1, 2)), (10, 10)),
    "NormalVariances": Scenario(jaxbf.NormalVariances(), jaxbf.Normal(0, (1, 2)), (10, 10)),
    "Anova": Scenario(jaxbf.Anova("a > b > c"), jaxbf.Normal((1, 0.5, 0)), (10, 10, 10)),
    "Regression": Scenario(jaxbf.Regression(), jaxbf.Linear([0.5, 0.2]), (20,)),
    "Regression, logistic": Scenario(jaxbf.Regression(family="binomial"), jaxbf.Logistic([0.5]), (40,)),
    "Regression, Poisson": Scenario(jaxbf.Regression(family="poisson"), jaxbf.LogLinear([0.5]), (40,)),
    "Regression, Cox": Scenario(jaxbf.Regression(family="cox"), jaxbf.ProportionalHazards([0.5]), (40,)),
    "Correlation": Scenario(jaxbf.Correlation(), jaxbf.CorrelatedNormal(correlation=0.4), (20, 20)),
    "Proportions": Scenario(jaxbf.Proportions(), jaxbf.Bernoulli((0.3, 0.6)), (20, 20)),
    "RepeatedMeasures": Scenario(jaxbf.RepeatedMeasures(), jaxbf.CorrelatedNormal((0, 0.5, 1), 1, 0.5), (20,) * 3),
    "FactorialAnova": Scenario(
        jaxbf.FactorialAnova("y ~ group * time", "id", within="time", term="group:time"),
        jaxbf.CellMeans([[0, 0, 0], [0, 0.3, 0.6]], 1, 0.5),
        (20, 20),
    ),
    "MetaAnalysis": Scenario(jaxbf.MetaAnalysis(), jaxbf.RandomEffects(0.3, 0.2, 0.2), (10,)),
    "PoissonRates": Scenario(jaxbf.PoissonRates(), jaxbf.Poisson((3, 4)), (10, 10)),
    "ExponentialMeans": Scenario(jaxbf.ExponentialMeans(), jaxbf.Exponential((1, 2)), (10, 10)),
    "WeibullShape": Scenario(jaxbf.WeibullShape(), jaxbf.Weibull(1.5), (20,)),
    "WeibullScales": Scenario(jaxbf.WeibullScales(), jaxbf.Weibull(1.5, (1, 2)), (10, 10)),
    "InverseGaussianMeans": Scenario(jaxbf.InverseGaussianMeans(), jaxbf.InverseGaussian((1, 2)), (10, 10)),
    "LifetimeFamily": Scenario(jaxbf.LifetimeFamily(), jaxbf.Weibull(1.5), (20,)),
}
