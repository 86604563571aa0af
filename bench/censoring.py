"""How often each method picks the true hypothesis, as more of the units are censored."""

import warnings

import numpy as np
from scipy import optimize

import jaxbf
from bench.timing import print_table

METHODS, REPLICATES = ("fbf", "mibf", "gibf", "eibf"), 400
SCENARIOS = {
    "`WeibullShape`, shape 1": (jaxbf.WeibullShape(), 1.0, (1.0,), 40),
    "`WeibullShape`, shape 2": (jaxbf.WeibullShape(), 2.0, (1.0,), 40),
    "`WeibullShape`, shape 0.5": (jaxbf.WeibullShape(), 0.5, (1.0,), 40),
    "`WeibullScales`, equal": (jaxbf.WeibullScales(), 1.5, (1.0, 1.0), 30),
    "`WeibullScales`, 1 and 2": (jaxbf.WeibullScales(), 1.5, (1.0, 2.0), 30),
}


def row(name: str, share: float) -> list[object]:
    model, shape, scales, n = SCENARIOS[name]
    end = optimize.brentq(lambda t: np.exp(-((t / np.array(scales)) ** shape)).mean() - share, 0, 1e3) if share else 1e9
    truth, sizes = jaxbf.Weibull(shape, scales), (n,) * len(scales)
    study = jaxbf.simulate(model, truth, sizes, REPLICATES, methods=METHODS, censoring=jaxbf.CensorAt(end))
    wins = study.summary().query("hypothesis == true_hypothesis")["wins"]
    return [name, f"{share:.0%}", *(f"{rate:.0%}" for rate in wins), f"{study.failed['fbf'] / REPLICATES:.0%}"]


warnings.simplefilter("ignore", jaxbf.AccuracyWarning)
header = ["Model and truth", "Censored", *map(str.upper, METHODS), "Too few events"]
print_table(header, [row(name, share) for name in SCENARIOS for share in (0, 0.4, 0.8)])
