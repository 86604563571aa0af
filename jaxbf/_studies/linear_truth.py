"""The true distribution of a study of regressions."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbf._arguments import check_points, check_scalar
from jaxbf._errors import InputError
from jaxbf._protocol.observations import Rows


@dataclass(frozen=True)
class Linear:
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
    sd: float = 1.0
    correlation: float = 0.0

    def __post_init__(self) -> None:
        for name in ("slopes", "mean"):
            object.__setattr__(self, name, tuple(check_points(getattr(self, name), f"Linear's {name}").tolist()))
        if not (check_scalar(self.sd, "sd") > 0 and 0 <= check_scalar(self.correlation, "correlation") < 1):
            raise InputError(f"Linear needs sd > 0 and 0 <= correlation < 1, not {self.sd} and {self.correlation}.")

    def _groups(self) -> int:
        return len(self.mean)

    def _by_group(self, groups: int) -> dict[str, np.ndarray]:
        if len(self.mean) not in (1, groups):
            raise InputError(
                f"Linear has {len(self.mean)} values of mean for {groups} group(s); give one, or one for each."
            )
        numbers = {
            "slopes": self.slopes,
            "mean": np.broadcast_to(self.mean, groups),
            "sd": [self.sd],
            "correlation": [self.correlation],
        }
        return {name: np.array(values, float) for name, values in numbers.items()}

    def __call__(self, key: Array, sizes: tuple[int, ...]) -> list[Rows]:
        def group(key: Array, n: int, mean: float) -> Rows:
            z = jax.random.normal(key, (n, len(self.slopes) + 2))
            x = (1 - self.correlation) ** 0.5 * z[:, 2:] + self.correlation**0.5 * z[:, 1:2]
            return Rows(x, mean + x @ np.array(self.slopes) + self.sd * z[:, 0])

        return list(map(group, jax.random.split(key, len(sizes)), sizes, self._by_group(len(sizes))["mean"]))
