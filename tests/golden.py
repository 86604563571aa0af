"""One analysis and one study for each way of forming training samples, listed and drawn.

Release d607750 ran this file to make `data/format_1/schemes`. Never regenerate those files.
"""

import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxbf

FOLDER = Path(__file__).parent / "data" / "format_1" / "schemes"
METHODS, STORED, RESUMED = ("fbf", "aibf", "mibf", "gibf"), 3, 5
DRAWN = {"max_training_samples": 10, "subset_size": 256}
FIRST, SECOND = [1.2, 0.4, 2.9, 1.1, 0.7, 1.9], [3.1, 7.5, 4.4, 0.9, 5.2]


def exponential(x, group, mean):
    return -jnp.log(mean) - x / mean


def with_group_parameters():
    same = jaxbf.Hypothesis("one mean", exponential, lambda mean: -jnp.log(mean), {"mean": "positive"})
    apart = jaxbf.Hypothesis(
        "own means", exponential, group_parameters={"mean": "positive"}, log_group_prior=lambda mean: -jnp.log(mean)
    )
    return jaxbf.custom_model([same, apart], 1, nested=True, positive=True)


class Case(NamedTuple):
    model: Any
    data: Any
    truth: Any
    sizes: Any
    censoring: Any = None

    def analyze(self, how):
        # That release's default for censored groups was the common fraction.
        options = ({"b": "minimal"} if self.censoring else {}) | (DRAWN if how == "drawn" else {})
        return jaxbf.analyze(self.model(), self.data, methods=METHODS, seed=3, **options)

    def simulate(self, how, replicates, checkpoint=None):
        options = {"censoring": self.censoring, "checkpoint": checkpoint} | (DRAWN if how == "drawn" else {})
        return jaxbf.simulate(self.model(), self.truth, self.sizes, replicates, methods=METHODS, seed=7, **options)


CASES = {
    "group-subsets": Case(jaxbf.GammaMeans, [FIRST, SECOND], jaxbf.Gamma(0.5, (1, 3)), (6, 5)),
    "row-subsets": Case(jaxbf.Anova, [FIRST, SECOND], jaxbf.Normal((0, 1)), (6, 5)),
    "sequential": Case(
        jaxbf.ExponentialMeans,
        [jaxbf.Censored(FIRST, [1, 1, 0, 1, 1, 0]), jaxbf.Censored(SECOND, [1, 0, 1, 1, 0])],
        jaxbf.Weibull(1.5, (1, 2)),
        (6, 5),
        jaxbf.CensorRandomly(jaxbf.Gamma(3, 3)),
    ),
    "shared-subsets": Case(with_group_parameters, [FIRST, SECOND], jaxbf.Exponential((1, 3)), (6, 5)),
}
# Every distribution's random stream, by its first replicates.
TRUTHS = [
    jaxbf.Normal((0, 1), 2),
    jaxbf.Lognormal(),
    jaxbf.Gamma((0.01, 5)),
    jaxbf.GenExp((0.1, 3)),
    jaxbf.Weibull(2),
    jaxbf.Exponential(),
    jaxbf.InverseGaussian(2, 0.5),
    jaxbf.Poisson((3, 4000)),
]


def draws(truth, is_old=True):
    from jaxbf._engine.settings import own_settings
    from jaxbf._studies.results.redrawing import _drawn
    from jaxbf._studies.truths.drawing import Streams, open_stream

    with own_settings():
        sample = _drawn(
            open_stream(truth._describe(2) | {"sizes": [150, 37]}, None, Streams(5, is_old), False),
            np.array([2**31 + 9]),
        )
    return np.asarray(sample.values)[np.asarray(sample.mask)][::7].tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxbf.AccuracyWarning)
    FOLDER.mkdir()
    values = {"draws": list(map(draws, TRUTHS))}
    for name, case in CASES.items():
        for how in ("listed", "drawn"):
            values[f"{name}-{how}"] = {
                method: {"log_bf": one.log_bf[1, 0], "error": one.error[1, 0], "used": int(one.training_used)}
                for method, one in case.analyze(how).items()
            }
            case.simulate(how, STORED, FOLDER / f"{name}-{how}")
            case.simulate(how, RESUMED).save(FOLDER / f"{name}-{how}.npz")
    (FOLDER / "values.json").write_text(json.dumps(values, indent=1))
