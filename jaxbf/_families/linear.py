"""The base of the normal linear models: y = Xβ + ε with K coefficients, under the prior 1/σ."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._constraints.statements import Statements
from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.precision import EPSILON, is_traced
from jaxbf._families import effects, intervals
from jaxbf._families.constrained import Constrained
from jaxbf._families.frequentist import f_test, student_test
from jaxbf._families.student import Coordinates, Student, distances, from_whitener, log_densities, log_measures
from jaxbf._numerics.orthogonal import orthogonalised
from jaxbf._protocol.mathematics import Marginals, RowMarginals
from jaxbf._protocol.reporting import ClassicalTest, Decisions, Estimate

# A training sample is usable if its least singular value exceeds the first. The second is the bound for near ties.
_SINGULAR, _CLOSE = 1e-10, 1e-4


class LinearModel(Constrained):
    """A normal linear model, whose subclasses give the posterior distribution of the coefficients.

    ``b`` is one number, or one for each group.
    """

    overall_test: ClassVar[str] = "F test"
    smallest_size = 1
    union = ()
    prefers_by_group = True
    order, study_order = 128, 48

    def coefficients(self, groups: int) -> int:
        raise NotImplementedError

    def coordinates(self, statistics: Any) -> Coordinates:
        raise NotImplementedError

    def student(self, statistics: Any, b: Any) -> Student:
        raise NotImplementedError

    def has_independent_coefficients(self) -> bool:
        raise NotImplementedError

    def classical_statements(self) -> dict[str, np.ndarray]:
        """Return the equalities to test classically besides those of the hypotheses, keyed by the test's name."""
        raise NotImplementedError

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        model = self.for_groups(names) if self._statements is None else self
        return tuple(statement.text for statement in model._statements)

    def training_sizes(self, groups: int) -> tuple[int, ...]:
        return (1,) * groups

    def default_count(self, groups: int) -> int:
        return self.coefficients(groups) + 1

    def smallest_count(self, n: Any) -> Any:
        return self.coefficients(len(n))

    def log_marginals(self, statistics: Any, b: Array, order: int) -> Marginals:
        return self._marginals(statistics, b, order, False)

    def adjusted_marginals(self, statistics: Any, b: Array, order: int) -> Marginals:
        return self._marginals(statistics, b, order, True)

    def _marginals(self, statistics: Any, b: Array, order: int, centred: bool) -> Marginals:
        fit = self.coordinates(statistics), self.student(statistics, b)
        return Marginals(*log_measures(self._statements, *fit, order, centred, self.has_independent_coefficients()))

    def row_marginals(self, statistics: Any, rows: Array) -> RowMarginals:
        identity = jnp.broadcast_to(np.eye(len(rows))[..., None], rows.shape)
        found = orthogonalised(rows, identity, len(rows), 0.01 * _SINGULAR)
        least = jax.lax.stop_gradient(
            jnp.minimum(found.pivots.min(axis=0), (found.carried**2).sum(axis=(0, 1)) ** -0.5)
        )
        usable = least > _SINGULAR
        student = from_whitener(jnp.where(usable, found.carried, identity).swapaxes(0, 1), 1.0)
        log_m = log_densities(self._statements, self.coordinates(statistics), student)
        is_close = usable & (found.pivots[-1] ** 2 * statistics.n.sum() < _CLOSE**2)
        return RowMarginals(log_m, jnp.where(usable, 16 * EPSILON * len(rows) / least, 0), usable, is_close)

    def training_nodes(self) -> int:
        size = self._statements[0].equal.shape[1]
        return 640 + size**3 + sum(size * len(one.equal) * (size + len(one.equal)) for one in self._statements) // 2

    def tested_equalities(self) -> dict[str, np.ndarray]:
        tested = self.classical_statements()
        for at, statement in enumerate(self._statements):
            if (
                len(statement.equal)
                and not statement.is_ordered
                and not any(np.array_equal(statement.equal, rows) for rows in tested.values())
            ):
                tested[f"{'t' if len(statement.equal) == 1 else 'f'}_test_h{at + 1}"] = statement.equal
        return tested

    def classical_tests(self, statistics: Any) -> dict[str, ClassicalTest]:
        if not (tested := self.tested_equalities()):
            return {}
        found = _tests(self, statistics, Statements.of_rows(list(tested.values())))
        squares, signs, freedom = found if is_traced(found) else jax.device_get(found)
        tests = {}
        for (name, rows), square, sign in zip(tested.items(), squares, signs, strict=True):
            f = square * freedom / len(rows)
            test = student_test(sign * f**0.5, freedom) if name[0] == "t" else f_test(f, float(len(rows)), freedom)
            label = name.partition("_test_")[2].upper()
            tests[name] = test.named(
                f"{test.name} of {label}" if label else self.overall_test if name[0] == "f" else test.name
            )
        return tests

    def decisions(self, test: str | None, hypotheses: int) -> Decisions:
        found = super().decisions(test, hypotheses)
        # An F statistic has no sign, so it cannot choose between two sides.
        return found if (test and test[0] == "t") or found.negative == found.positive else Decisions(found.unrejected)

    def r_squared(self, statistics: Any) -> list[Estimate]:
        """Return the share of the variance that the overall F test concerns, or nothing if there is no such test."""
        test = self.classical_tests(statistics).get("f_test")
        return [] if test is None else [effects.r_squared(test, statistics.n.sum())]

    def combinations(self, statistics: Any, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the centres, the scales and the degrees of freedom of linear combinations of the coefficients."""
        return jax.device_get(_combinations(self, statistics, rows))

    def coefficient_estimates(self, statistics: Any, names: Sequence[str], rows: np.ndarray) -> list[Estimate]:
        """Return posterior estimates of the linear combinations of the coefficients in ``rows``."""
        return intervals.student(names, *self.combinations(statistics, rows))


def _tested(model: LinearModel, statistics: Any, statements: Statements) -> tuple[Array, Array, Array]:
    coordinates, student = model.coordinates(statistics), model.student(statistics, 1.0)
    first = student.standardised(*coordinates.rows(np.array([statement.equal[0] for statement in statements])))[1]
    return distances(statements, coordinates, student)[1], jnp.sign(first[:, 0]), student.freedom


_tests = CachedJit(_tested, "statements")


@CachedJit
def _combinations(model: LinearModel, statistics: Any, rows: Array) -> tuple[Array, Array, Array]:
    coordinates, student = model.coordinates(statistics), model.student(statistics, 1.0)
    normals, offsets = student.standardised(*coordinates.rows(rows))
    size = coordinates.sizes(rows)
    return size * offsets[:, 0], size * jnp.linalg.norm(normals, axis=1) / jnp.sqrt(student.freedom), student.freedom
