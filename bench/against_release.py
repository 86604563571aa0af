"""Studies of every test against the last release, at other sizes than those of the Numba rivals."""

import json
import tempfile

from bench.release import both_versions
from bench.timing import in_new_process, print_table

CENSORED = "censoring=CensorAt(1.5)"
STUDIES = {
    "Common mean": "NormalCommonMean(0), Normal(0, (1, 2)), (14, 23)",
    "Common mean, far apart": "NormalCommonMean(0), Normal((0, 12), (1, 2)), (14, 23)",
    "Common mean, three far apart": "NormalCommonMean(0), Normal((0, 12, 30), 1), (14, 23, 9)",
    "Lognormal variances": "LognormalVariances(), Lognormal(0, (1, 1.5)), (17, 12)",
    "Gamma means": "GammaMeans(), Gamma(2.5, (1, 2)), (13, 18)",
    "Generalized exponential": "GenExpShape(), GenExp(2), 27",
    "Generalized exponential, MIBF": "GenExpShape(), GenExp(2), 17, methods='mibf'",
    "Weibull scales, censored": f"WeibullScales(), Weibull(2, (1, 1.3)), (16, 25), {CENSORED}",
    "Weibull shape, censored": f"WeibullShape(), Weibull(1.3), 30, {CENSORED}",
    "Exponential means, censored": f"ExponentialMeans(), Exponential((1, 2)), (16, 25), {CENSORED}",
    "Gamma means, censored": f"GammaMeans(), Gamma(2, (1, 1.3)), (12, 15), {CENSORED}",
    "Lifetime family": "LifetimeFamily(), Gamma(2), 25",
    "Inverse Gaussian means": "InverseGaussianMeans(), InverseGaussian((1, 2), 3), (10, 15)",
    "Poisson rates": "PoissonRates(), Poisson((2, 5)), (10, 12)",
    "One normal mean": "NormalMean(0), Normal(0.3), 15",
    "Two normal means": "TwoNormalMeans(), Normal((0, 1), (1, 2)), (12, 15)",
    "Normal variances": "NormalVariances(), Normal(0, (1, 2, 3)), (10, 12, 15)",
    "ANOVA": "Anova(), Normal((0, 1, 1)), (10, 12, 15)",
    "Regression": "Regression(), Linear([0.5, 0.2]), 30",
}
# Each study grows until a run takes a third of a second, and is then timed three times.
TIMED = """
import json, time, warnings
from jaxbf import *
warnings.simplefilter("ignore")
def measure(*scenario, methods="fbf", **options):
    def seconds(count):
        start = time.perf_counter()
        simulate(*scenario, count, methods=methods, progress=False, **options)
        return time.perf_counter() - start
    count = 16
    while seconds(count) < 0.3 or seconds(count) < 0.3:
        count *= 3
    return count / min(seconds(count) for _ in range(3))
print(json.dumps([{}]))
"""

code = TIMED.format(", ".join(f"measure({call})" for call in STUDIES.values()))
with both_versions() as versions, tempfile.TemporaryDirectory() as cache:
    before, now = (
        json.loads(in_new_process("-P", "-c", code, PYTHONPATH=folder, JAXBF_CACHE=cache)[2])
        for folder in versions.values()
    )
print("Replicates a second, drawing included. All are FBF studies unless they name another method.\n")
rows = [[name, old, new, new / old] for name, old, new in zip(STUDIES, before, now, strict=True)]
print_table(["Study", "Last release", "Now", "Speed over the release"], rows)
