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
