"""The base of the models that take the posterior of their coefficients to be normal (Gu, Mulder & Hoijtink 2018)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._families.coefficients import CoefficientModel
from jaxbf._families.student import Coordinates, Student
from jaxbf._families.survival_tests import chi_square
from jaxbf._numerics.tails import normal_two_sided
from jaxbf._protocol.model import Model
from jaxbf._protocol.reporting import ClassicalTest

# With this many degrees of freedom a Student distribution is normal to every digit, even at a tiny fraction.
_FREEDOM = 1e24


class NormalFit(NamedTuple):
    """Estimates with their covariance, which is that of ``coordinates`` at a standard normal γ.

    Attributes:
        error: The error of the estimates in standard errors, and the relative error of their covariance.
        diverges: Whether the likelihood has no maximum.
        drift: If it has none, how far each coefficient still moves the linear predictor at each step.
        deviance: For each hypothesis, the likelihood-ratio statistic of its equalities with its error, if it is known.
        n: The sample size, if the posterior has degrees of freedom.
    """

    coordinates: Coordinates
    error: Any
    diverges: Any = False
    drift: Any = None
    deviance: Any = None
    n: Any = None


class NormalApproximation(CoefficientModel):
    """A model whose statistics are a `NormalFit`. The posterior is N(θ̂, Σ), and that of a fraction N(θ̂, Σ/b)."""

    subject = "the coefficients"
    overall_test, test_keys = "Wald test of all the terms", ("z", "wald")
    diverges_if_constant = "never"
    # Estimates do not say what each group or row contributed.
    prefers_by_group, weighted, row_marginals = False, Model.weighted, Model.row_marginals
    jzs_marginals = Model.jzs_marginals

    def default_count(self, groups: int) -> int:
        return 1

    def smallest_count(self, n: Any) -> Any:
        return 0

    def named_counts(self) -> dict[str, int]:
        return {"bain": self._statements.rank}

    def has_independent_coefficients(self) -> bool:
        return False

    def coordinates(self, statistics: NormalFit) -> Coordinates:
        return statistics.coordinates

    def student(self, statistics: NormalFit, b: Any) -> Student:
        size = statistics.coordinates.basis.shape[1]
        return Student(jnp.zeros(size), _FREEDOM**0.5 * jnp.eye(size), jnp.asarray(b * _FREEDOM))

    def rounding(self, statistics: NormalFit, log_m: Array, b: Array) -> Array:
        size = len(statistics.coordinates.basis)
        return lax.stop_gradient(statistics.error * (size + abs(log_m)) + log_m**2 / (b * _FREEDOM))

    def diverges(self, statistics: NormalFit) -> Any:
        return statistics.diverges

    def classical_test(self, square: Any, sign: Any, count: int, freedom: Any, is_signed: bool) -> ClassicalTest:
        if not is_signed:
            return chi_square("Wald test", square * freedom, count)
        z = sign * (square * freedom) ** 0.5
        return ClassicalTest(z, normal_two_sided(z)).named("Wald test", "z")

    def covariance(self, statistics: NormalFit) -> np.ndarray:
        return statistics.coordinates.basis @ statistics.coordinates.basis.T

    def advice(self) -> list[str]:
        return [
            "The Bayes factors rest on a normal approximation to the likelihood, which needs a large sample. Their "
            "error is that of the arithmetic, and not that of the approximation.",
            *super().advice(),
        ]
