"""The accuracy of importance sampling and of the smoothed rate, against the F distribution."""

import jax
import numpy as np
from scipy import special, stats

import jaxbf
from bench.timing import print_table

N, SEEDS = 20, range(10)
SCENARIO = jaxbf.Anova(), jaxbf.Normal(), N


def exact(b: float, threshold: float) -> float:
    constant = np.diff(special.gammaln([N / 2, (N - 1) / 2])) - np.diff(special.gammaln([b * N / 2, (b * N - 1) / 2]))
    return stats.f.sf((N - 1) * np.expm1(2 * (np.log(threshold) - constant[0]) / (N * (1 - b))), 1, N - 1)


def row(name: str, found: list[float], right: float) -> list[str]:
    errors = np.array(found) / right - 1
    return [name, f"{right:.3g}", f"{errors.mean():+.1%}", f"{errors.std(ddof=1):.1%}", f"{abs(errors).max():.1%}"]


tilted = [jaxbf.Normal(-0.85, 0.52), jaxbf.Normal(0.85, 0.52)]
options = {"methods": "fbf", "threshold": 2e4, "proposal": tilted, "progress": False}
rare = [jaxbf.simulate(*SCENARIO, 100_000, seed=seed, **options).summary().misleading[0] for seed in SEEDS]
rows = [row("Rate of B ≥ 20,000, from 100,000 replicates of a proposal", rare, exact(2 / N, 2e4))]
slope = (exact(0.2 + 1e-5, 3) - exact(0.2 - 1e-5, 3)) / 2e-5
for replicates in (20_000, 100_000):
    curves = [jaxbf.operating_characteristic(*SCENARIO, threshold=3, replicates=replicates, seed=s) for s in SEEDS]
    name = f"Smoothed rate of B ≥ 3 at b = 0.2, from {replicates:,} replicates"
    rows.append(row(name, [float(curve(0.2)) for curve in curves], exact(0.2, 3)))
    rows.append(row("Its slope in b", [float(jax.grad(curve)(0.2)) for curve in curves], slope))
print_table(["Quantity", "Exact", "Mean error", "SD", "Largest"], rows)
