"""Orderings against SciPy's multivariate t, and subsets and a large regression against NumPy."""

import numpy as np
from scipy import special, stats

import jaxbf
from bench.timing import best_times, print_table

REPLICATES, LOOPED, SIZE, MEANS = 50_000, 200, 20, (0.6, 0.4, 0.2, 0.0)
ORDERED, STEPS = jaxbf.Anova(["a > b > c > d", "complement"]), -np.diff(np.eye(4), axis=0)


def study() -> jaxbf.Study:
    return jaxbf.simulate(ORDERED, jaxbf.Normal(MEANS), (SIZE,) * 4, REPLICATES, methods="afbf")


def scipy_loop(data: np.ndarray) -> np.ndarray:
    """One probability for each replicate: the prior one is 1/24, and the complement is 1 − P."""
    gaps, scales = data.mean(axis=2) @ STEPS.T, data.var(axis=2, ddof=1).mean(axis=1) / SIZE
    law = stats.multivariate_t(shape=STEPS @ STEPS.T, df=4 * SIZE - 4, seed=0)
    return special.logit([law.cdf(bound) for bound in gaps / np.sqrt(scales[:, None])]) + np.log(23)


def numpy_subsets(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each term doubles the subsets by one sweep, with the subsets on the last axis."""
    z, (n, k), counts = np.c_[x, y] - np.append(x.mean(axis=0), y.mean()), x.shape, np.ones(1, int)
    matrix = (z.T @ z)[..., None]
    for _ in range(k):
        swept = matrix[1:, 1:] - matrix[1:, :1] * (matrix[:1, 1:] / matrix[0, 0])
        matrix, counts = np.concatenate([matrix[1:, 1:], swept], axis=2), np.concatenate([counts, counts + 1])
    sizes = np.arange(k + 2)
    constants = special.gammaln((n - sizes) / 2) - special.gammaln((k + 2 - sizes) / 2)
    log_bf = constants[counts] - (n - k - 2) / 2 * np.log(matrix[0, 0])
    weights = np.exp(log_bf - log_bf.max())
    inclusion = [weights.reshape(-1, 2, 1 << term)[:, 1].sum() for term in range(k)]
    return log_bf - log_bf[-1], np.array(inclusion) / weights.sum()


found = study()
data = np.array([found.data(replicate) for replicate in range(LOOPED)])
exact = np.array([jaxbf.afbf(ORDERED, list(one), order=512).log_bf[0, 1] for one in data])
assert abs(exact[0] - jaxbf.reference.afbf(ORDERED, list(data[0])).log_bf[0, 1]) < 1e-8
seconds = best_times({"jaxbf": study, "scipy": lambda: scipy_loop(data)}, 3)
rates = REPLICATES / seconds["jaxbf"], LOOPED / seconds["scipy"]
misses = abs(found.log_bf["afbf"][:LOOPED, 0, 1] - exact), abs(scipy_loop(data) - exact)
print_table(
    ["a > b > c > d against its complement", "Replicates a second", "Over SciPy", "Median error of log B", "Largest"],
    [
        [name, rate, rate / rates[1], f"{np.median(miss):.0e}", f"{miss.max():.0e}"]
        for name, rate, miss in zip(["`simulate`", "SciPy's `multivariate_t.cdf`"], rates, misses, strict=True)
    ],
)

rng, rows = np.random.default_rng(0), []
x = rng.normal(size=(200, 15))
y = x[:, :5].sum(axis=1) / 4 + rng.normal(size=200)
assert abs(jaxbf.compare_subsets(jaxbf.Regression(), (x, y)).log_bf - numpy_subsets(x, y)[0]).max() < 1e-8
rivals = {"jaxbf": lambda: jaxbf.compare_subsets(jaxbf.Regression(), (x, y)), "numpy": lambda: numpy_subsets(x, y)}
rows.append(["32,768 subsets of 15 terms, 200 rows", *best_times(rivals, 50).values()])
wide = rng.normal(size=(1_000_000, 20))
long = wide[:, :5].sum(axis=1) / 400 + rng.normal(size=len(wide))
rivals = {"jaxbf": lambda: jaxbf.fbf(jaxbf.Regression(), (wide, long)), "numpy": lambda: np.linalg.lstsq(wide, long)}
rows.append(["FBF of each of 20 terms, 1e6 rows, against `lstsq`", *best_times(rivals, 5).values()])
print_table(["Regression", "jaxbf, s", "NumPy, s", "Time over NumPy's"], [[*row, row[1] / row[2]] for row in rows])
