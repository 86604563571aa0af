"""How far the normal approximation is from the exact FBF, for one slope of a linear and of a logistic regression."""

import warnings

import jax
import numpy as np
from scipy.special import log_expit, logsumexp

import jaxbf
from bench.timing import print_table

SIZES, SLOPES, REPLICATES = (20, 50, 200), (0.0, 0.5), 1000
STEPS = np.linspace(-6, 6, 81)


def linear(n: int, slope: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the approximate and the exact log factors for the slope."""
    exact = jaxbf.simulate(jaxbf.Regression(), jaxbf.Linear([slope]), n, REPLICATES, methods=["fbf", "f_test"], b=3 / n)
    approximate = jax.vmap(lambda t: jaxbf.fbf(jaxbf.Fitted(), jaxbf.FitSummary(t, 1.0, n), 3 / n).log_bf[1, 0])
    return np.asarray(approximate(np.sqrt(exact.statistic["f_test"]))), exact.log_bf["fbf"][:, 1, 0]


def exact_logistic(x: np.ndarray, y: np.ndarray) -> float:
    """Return the exact log FBF for the slope under flat priors, on grids that thin out towards the tails."""

    def log_ratio(b: float) -> float:
        unit = 2 / np.sqrt(b * len(y))
        nodes, log_weights = unit * np.sinh(STEPS), np.log(unit * np.cosh(STEPS) * (STEPS[1] - STEPS[0]))
        predictor = nodes[:, None, None] + nodes[None, :, None] * x
        logs = b * log_expit((2 * y - 1) * predictor).sum(axis=2) + log_weights[:, None]
        return logsumexp(logs + log_weights) - logsumexp(logs[:, len(nodes) // 2])

    return log_ratio(1.0) - log_ratio(1 / len(y))


def logistic(n: int, slope: float) -> tuple[np.ndarray, np.ndarray]:
    with warnings.catch_warnings(action="ignore", category=jaxbf.AccuracyWarning):
        study = jaxbf.simulate(
            jaxbf.Regression(family="binomial"), jaxbf.Logistic([slope]), n, REPLICATES, methods="fbf"
        )
    kept = study.status["fbf"] == 0
    exact = [
        exact_logistic(rows.X[:, 0], rows.y) for (rows,), ok in zip(study.data(slice(None)), kept, strict=True) if ok
    ]
    return study.log_bf["fbf"][kept, 1, 0], np.array(exact)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, study in (("Linear", linear), ("Logistic", logistic)):
        for slope in SLOPES:
            for n in SIZES:
                approximate, exact = study(n, slope)
                low, middle, high = np.quantile(approximate - exact, [0.05, 0.5, 0.95])
                strong = [f"{100 * np.mean(one > np.log(10)):.1f}%" for one in (approximate, exact)]
                rows.append([name, f"{slope:g}", n, f"{middle:.2f}", f"{low:.2f} to {high:.2f}", *strong])
    print_table(
        ["Regression", "Slope", "n", "Median difference", "5% to 95%", "B > 10, approximate", "B > 10, exact"], rows
    )


if __name__ == "__main__":
    main()
