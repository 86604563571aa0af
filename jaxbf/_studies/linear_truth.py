"""The true distribution of a study of regressions."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._arguments import check_scalar
from jaxbf._errors import InputError
from jaxbf._protocol.observations import Rows
from jaxbf._protocol.sample import Sample
from jaxbf._studies.distributions import Normal
from jaxbf._studies.parameters import Parametric


@dataclass(frozen=True)
class Linear(Parametric):
    """y = mean + X·slopes + normal noise, with standard normal predictors X that are drawn anew in each replicate.

    Args:
        slopes: One for each predictor.
        mean: The intercept, or one for each group.
        sd: The standard deviation of the noise.
        correlation: The correlation between any two predictors, from 0 to below 1.

    >>> import jaxbf
    >>> model = jaxbf.Regression(constraints=["x1 > x2", "x1 = x2"])
    >>> jaxbf.simulate(model, jaxbf.Linear([0.6, 0.2]), 50, 100, methods="afbf").summary()["true_hypothesis"][0]
    'H1'
    """

    slopes: Any
    mean: Any = 0.0
    sd: Any = 1.0
    correlation: float = 0.0

    _signed = ("slopes", "mean", "correlation")

    def __post_init__(self) -> None:
        if not 0 <= check_scalar(self.correlation, "correlation") < 1:
            raise InputError(f"Linear needs 0 <= correlation < 1, not {self.correlation}.")
        super().__post_init__()
        if len(self._entries("sd")) > 1:
            raise InputError(f"Linear's sd is {self.sd!r}; give one number, which all groups share.")
        for name in ("slopes", "mean"):
            object.__setattr__(self, name, self._entries(name))

    def _length(self, name: str, groups: int) -> int:
        return {"slopes": len(self._entries("slopes")), "mean": groups}.get(name, 1)

    def _by_group(self, groups: int) -> dict[str, np.ndarray]:
        # The random stream of format 1 tells a slope of -0.0 from one of 0.0.
        return {name: np.array(self._numbers(name, groups), float) for name in self._names()}

    def _groups(self) -> int:
        return len(self.mean)

    def __call__(self, key: Array, sizes: tuple[int, ...]) -> list[Rows]:
        return self._sample(key, sizes, self._by_group(len(sizes)))

    @staticmethod
    def _sample(key: Array, sizes: tuple[int, ...], values: dict[str, Any]) -> list[Rows]:
        slopes, sd, correlation = values["slopes"], values["sd"][0], values["correlation"][0]

        def group(key: Array, n: int, mean: Any) -> Rows:
            z = jax.random.normal(key, (n, len(slopes) + 2))
            x = (1 - correlation) ** 0.5 * z[:, 2:] + correlation**0.5 * z[:, 1:2]
            return Rows(x, mean + x @ slopes + sd * z[:, 0])

        return list(map(group, jax.random.split(key, len(sizes)), sizes, values["mean"]))

    @classmethod
    def _log_densities(cls, sample: Sample, values: dict[str, Array]) -> Array:
        fitted = values["mean"][:, None] + jnp.sum(sample.covariates * values["slopes"][None, None], axis=2)
        return Normal._log_density(sample.values, fitted, values["sd"][0])

    def _why_not_comparable(self, truth: Parametric, groups: int) -> str | None:
        if type(truth) is type(self) and (len(truth.slopes), truth.correlation) == (len(self.slopes), self.correlation):
            return None
        return "its predictors differ from the truth's, in their number or their correlation"
