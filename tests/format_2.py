"""Studies whose defaults or rates have changed since format 2.

Release be873f5 ran this file to make `data/format_2`. Never regenerate those files.
"""

import warnings
from pathlib import Path

import jax
import numpy as np

import jaxbf

FOLDER = Path(__file__).parent / "data" / "format_2"
BEGUN, WHOLE = 40, 60
STUDIES = {
    "unequal": (jaxbf.PoissonRates(), jaxbf.Poisson((2, 3)), (4, 20), {}),
    "logistic": (jaxbf.Regression(family="binomial"), jaxbf.Logistic([1.5]), 30, {}),
    "several-true": (jaxbf.Regression(), jaxbf.Linear([0, 0, 0.5]), 30, {"threshold": 1.5}),
    "failures": (
        jaxbf.ExponentialMeans(),
        jaxbf.Exponential((1, 100)),
        (20, 20),
        {"censoring": jaxbf.CensorAt(1), "summary_only": True},
    ),
    "sequential": (jaxbf.Anova(), jaxbf.Normal((0, 1)), (20, 20), {"stop": jaxbf.StopAt(3, start=5, every=5)}),
}


def run(name, replicates, **more):
    *scenario, options = STUDIES[name]
    return jaxbf.simulate(*scenario, replicates, methods="fbf", **options | more)


def flat(data):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(data)])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    expected = {}
    for name in STUDIES:
        run(name, BEGUN, checkpoint=FOLDER / name).save(FOLDER / f"{name}.npz")
        (FOLDER / name / "lock").unlink(missing_ok=True)
        whole = run(name, WHOLE, summary_only=False)
        expected |= {f"log_bf {name}": whole.log_bf["fbf"], f"data {name}": flat(whole.data(3))}
    np.savez(FOLDER / "expected.npz", **expected)
