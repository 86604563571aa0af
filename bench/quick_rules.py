"""How far a study's results lie from the full rule, for each fitted table and quick rule."""

import warnings

import numpy as np

import jaxbf
from bench.timing import print_table

REPLICATES = 1_000_000
PAIRS = [(3, 3), (5, 8), (4, 20), (17, 20), (3, 200), (200, 170)]
MOMENTS = [(0, 1), (0, (1, 5)), (0, (30, 1)), ((0, 2), 1), ((0, 4), (1, 0.1)), ((0, 20), (1, 3))]
SIZES, SMALL_PAIRS = [3, 4, 8, 20, 40, 200], [(2, 3), (3, 3), (5, 8), (2, 20), (17, 20)]
WEIBULLS = [jaxbf.Weibull(shape) for shape in (0.05, 0.3, 1, 2, 10, 300)]
WEIBULL_PAIRS = [jaxbf.Weibull(shape, (1, scale)) for shape in (0.1, 1, 30) for scale in (1, 50)]
STUDIES = {
    "normal": (jaxbf.NormalCommonMean(0), [jaxbf.Normal(*own) for own in MOMENTS], PAIRS),
    "three normal groups": (
        jaxbf.NormalCommonMean(0),
        [jaxbf.Normal((0, d, 3 * d), (1, sd, 1)) for d in (0, 3, 30) for sd in (1, 10)],
        [(3, 3, 3), (4, 12, 20), (20, 3, 200)],
    ),
    "lognormal": (jaxbf.LognormalVariances(), [jaxbf.Lognormal(*own) for own in MOMENTS], PAIRS),
    "gamma": (jaxbf.GammaMeans(), [jaxbf.Gamma(s, (1, m)) for s in (0.01, 1, 1000) for m in (1, 50)], PAIRS),
    "censored gamma": (
        jaxbf.GammaMeans(),
        [jaxbf.Gamma(s, (1, m)) for s in (0.1, 1, 5, 50) for m in (1, 50)],
        [(4, 6), (4, 20), (17, 20)],
    ),
    "genexp": (jaxbf.GenExpShape(), [jaxbf.GenExp(s) for s in (0.05, 0.3, 1, 2, 10, 300)], SIZES),
    "censored genexp": (jaxbf.GenExpShape(), [jaxbf.GenExp(s) for s in (0.1, 1, 5, 300)], [4, 8, 20]),
    "one mean": (jaxbf.NormalMean(0), [jaxbf.Normal(mean) for mean in (0, 0.5, -2, 10, 1e3, -1e6)], SIZES),
    "two means": (jaxbf.TwoNormalMeans(), [jaxbf.Normal(*own) for own in MOMENTS], SMALL_PAIRS),
    "JZS of two groups": (jaxbf.Anova(), [jaxbf.Normal((0, d)) for d in (0, 0.3, -1, 3, 30, 1e3)], PAIRS),
    "JZS of four groups": (jaxbf.Anova(), [jaxbf.Normal((0, 0, 0, d)) for d in (0, 1, 30)], [(n,) * 4 for n in SIZES]),
    "correlation": (
        jaxbf.Correlation(),
        [jaxbf.CorrelatedNormal(correlation=rho) for rho in (0, 0.3, -0.8, 0.999)],
        [(n, n) for n in SIZES[1:]],
    ),
    "exponential": (jaxbf.ExponentialMeans(), WEIBULL_PAIRS, SMALL_PAIRS),
    "Weibull shape": (jaxbf.WeibullShape(), WEIBULLS, SIZES[:-1]),
    "Weibull scales": (jaxbf.WeibullScales(), WEIBULL_PAIRS, SMALL_PAIRS),
    "lifetime family": (jaxbf.LifetimeFamily(), WEIBULLS, SIZES[:-1]),
    "censored lifetime family": (jaxbf.LifetimeFamily(), WEIBULLS[1:5], [4, 8, 20]),
    "inverse Gaussian": (
        jaxbf.InverseGaussianMeans(),
        [jaxbf.InverseGaussian((1, m), s) for s in (0.01, 1, 100, 1e4, 1e8) for m in (1.5, 50)],
        SMALL_PAIRS,
    ),
}


def measure(name: str) -> list[object]:
    model, truths, sizes = STUDIES[name]
    # The full rules of these tests are double integrals, which take far too long for a million.
    censoring = jaxbf.CensorAfter(0.7) if name.startswith("censored") else None
    replicates = 2400 if censoring else 50_000 if name == "two means" else REPLICATES
    count = -(-replicates // (len(truths) * len(sizes)))
    method = "jzs" if name.startswith("JZS") else "fbf"
    study, full = (
        jaxbf.simulate(model, truths, sizes, count, methods=method, order=order, censoring=censoring)
        for order in (None, model.order)
    )
    distance, error = abs(study.log_bf[method] - full.log_bf[method]), study.error[method]
    share, is_clean = distance / np.maximum(error + full.error[method], 1e-300), study.status[method] == 0
    beyond = (share > 1).any(axis=(-2, -1)).sum()
    return [name, f"{is_clean.size:,}", beyond, np.nanmax(share), f"{distance[is_clean].max():.0e}", (~is_clean).sum()]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["Model", "Replicates", "Beyond `error`", "Largest share of `error`", "Largest distance", "With a status"]
    print_table(header, list(map(measure, STUDIES)))
