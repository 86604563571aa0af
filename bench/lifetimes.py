"""Censored data: one analysis, against the SciPy path, at a large size, and a study against tuned Numba."""

import warnings

import numpy as np

import jaxbf
from bench.numba_rivals import weibull
from bench.timing import best_times, print_table

MODELS = ("ExponentialMeans", "WeibullShape", "WeibullScales", "GammaMeans", "GenExpShape", "LifetimeFamily")
REPLICATES = 20_000


def life_test(n: int, groups: int) -> list[jaxbf.Censored]:
    """About a third of the units leave at random."""
    rng = np.random.default_rng(0)
    lives, ends = rng.weibull(1.5, (groups, n)), rng.uniform(0, 2.5, (groups, n))
    return list(map(jaxbf.Censored, np.minimum(lives, ends), lives <= ends))


def measure(name: str) -> list[object]:
    model = getattr(jaxbf, name)()
    small, large = (life_test(n, model.group_range[0]) for n in (21, 100_000 // model.group_range[0]))
    errors, replicates = [], REPLICATES if name in MODELS[:3] else 1024 if name == "GammaMeans" else 64
    truth, leaving = jaxbf.Weibull(1.5, 1), jaxbf.CensorRandomly(jaxbf.Exponential(2))
    sizes = (21,) * len(small)
    rivals = {
        "analyze": lambda: errors.append(max(result.error.max() for result in jaxbf.analyze(model, small).values())),
        "fbf": lambda: jaxbf.fbf(model, small),
        "scipy": lambda: jaxbf.reference.fbf(model, small),
        "study": lambda: jaxbf.simulate(model, truth, sizes, replicates, methods="fbf", censoring=leaving),
        "large": lambda: jaxbf.fbf(model, large),
    }
    times = best_times(rivals, 1)
    speeds = times["scipy"] / times["fbf"], times["scipy"] * replicates / times["study"]
    return [name, times["analyze"], float(errors[0]), times["fbf"], *speeds, times["large"]]


def study() -> jaxbf.Study:
    truth, end = jaxbf.Weibull(1.5, (1, 1.5)), jaxbf.CensorAt(1.5)
    # The rival has one fraction for both groups.
    return jaxbf.simulate(jaxbf.WeibullScales(), truth, (20, 20), REPLICATES, methods="fbf", b="minimal", censoring=end)


warnings.simplefilter("ignore", jaxbf.AccuracyWarning)
header = ["Model", "`analyze`, s", "Its largest `error`", "`fbf`, s", "Speed over SciPy", "The same in a study"]
print_table([*header, "`fbf` of 100,000, s"], list(map(measure, MODELS)))
found = study()
first = [found.data(replicate) for replicate in range(20)]
time, event = (np.array([[getattr(group, part) for group in data] for data in first]) for part in ("time", "event"))
assert abs(weibull.fbf(time, event) - found.log_bf["fbf"][:20, 1, 0]).max() < 1e-5
seconds = best_times({"jaxbf": study, "numba": lambda: weibull.fbf_study(REPLICATES)}, 3)
rates = [REPLICATES / seconds[rival] for rival in ("jaxbf", "numba")]
print_table(
    ["Replicates a second", "`simulate`", "Numba", "Speed over Numba"],
    [["Weibull FBF study", *rates, rates[0] / rates[1]]],
)
