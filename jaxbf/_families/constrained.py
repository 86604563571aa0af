"""The bases of the models whose hypotheses are constraints: on groups, on coefficients, and in a linear model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._constraints.parsing import WORDS
from jaxbf._constraints.statements import Statement, Statements, as_lines, group_aliases, read_statements
from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.settings import EPSILON, is_traced
from jaxbf._errors import InputError
from jaxbf._families import intervals
from jaxbf._families.frequentist import chi_square, f_test, student_test
from jaxbf._families.gram_matrix import log_subset_factors
from jaxbf._families.student import Coordinates, Student, distances, from_whitener, log_densities, log_measures
from jaxbf._numerics.matrices import orthogonalised
from jaxbf._numerics.rules import Integral
from jaxbf._numerics.special import normal_two_sided
from jaxbf._protocol.capabilities import ConventionalPrior, RowTraining, TermSubsets
from jaxbf._protocol.mathematics import Marginals, RowMarginals
from jaxbf._protocol.model import Model, with_parameters
from jaxbf._protocol.reporting import ClassicalTest, Decisions, Estimate, Estimated, Finding

# The base of the models whose hypotheses are the user's constraints.

_STATIC = {"static": True}


@dataclass(frozen=True)
class Constrained(Model):
    """A model that accepts constraints. `for_groups` parses them, once the names of the groups are known."""

    constraints: Any = field(default=None, kw_only=True, metadata=_STATIC)
    groups: Any = field(default=None, kw_only=True, metadata=_STATIC)
    _statements: Any = field(default=None, init=False, repr=False, compare=False, metadata=_STATIC)

    # What the constraints are about, in a report's conclusion.
    subject: ClassVar[str] = "the means"

    def __post_init__(self) -> None:
        object.__setattr__(self, "constraints", as_lines(self.constraints))
        if self.groups is not None:
            names = tuple(map(str, [self.groups] if isinstance(self.groups, str) else self.groups))
            if len(set(names)) < len(names):
                raise InputError(f"groups has a name twice, among {', '.join(names)}; give each group its own.")
            object.__setattr__(self, "groups", names)

    def group_names(self, names: Sequence[str]) -> tuple[str, ...]:
        if self.groups is None or set(self.groups) == set(names):
            return tuple(names)
        if list(names) != [str(at + 1) for at in range(len(self.groups))]:
            raise InputError(
                f"groups= names {', '.join(self.groups)}, but the data have the groups {', '.join(names)}. "
                "It is for groups without labels; give one name for each, or omit it."
            )
        return self.groups

    def for_groups(self, names: Sequence[str], covariates: int | None = None) -> Self:
        super().for_groups(names, covariates)
        return with_parameters(self, {"_statements": self._read(self.group_names(names))})

    def _read(self, names: tuple[str, ...]) -> Statements | None:
        return None if self.constraints is None else read_statements(self.constraints, names, group_aliases(names))

    def claims(self, names: Sequence[str]) -> tuple[str, ...]:
        if self._statements is None:
            return super().claims(names)
        first, is_plural = self._statements[0], self.subject.endswith("s")
        satisfy, do, are = ("satisfy", "do", "are") if is_plural else ("satisfies", "does", "is")

        def claim(one: Statement) -> str:
            if one.text not in WORDS:
                return f"{self.subject} {satisfy} {one.text}"
            # An unconstrained rival contains an ordering, so it does not say that the ordering fails.
            if len(self._statements) == 2 and first is not one and (one.is_ordered or len(first.equal)):
                return f"{self.subject} {do} not satisfy {first.text}"
            rest = f"{satisfy} none of the other hypotheses" if one.is_ordered else f"{are} unconstrained"
            return f"{self.subject} {rest}"

        return tuple(map(claim, self._statements))

    def directions(self) -> tuple[int, int, int] | None:
        return super().directions() if self._statements is None else self._statements.directions()

    def nulls(self, hypotheses: int) -> tuple[int, ...]:
        if self._statements is None:
            return super().nulls(hypotheses)
        return tuple(at for at, one in enumerate(self._statements) if len(one.equal))

    def true_point(self, family: str, parameters: dict[str, Any]) -> Any:
        """Return the values that a study's truth gives to what the constraints are about, or None if it gives none."""
        return None

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        point = self.true_point(family, parameters)
        return None if point is None else self._statements.true_at(point)

    def true_hypotheses(self, family: str, parameters: dict[str, Any]) -> Any:
        point = None if self._statements is None else self.true_point(family, parameters)
        return None if point is None else self._statements.true_ones(point)

    def decisions(self, test: str | None, hypotheses: int) -> Decisions:
        if self._statements is None:
            return super().decisions(test, hypotheses)
        tested = self.tested_equalities()
        rows = tested.get(test or next(iter(tested), ""))
        return Decisions() if rows is None else _decisions(self._statements, rows)

    def tested_equalities(self) -> dict[str, np.ndarray]:
        """Return the rows of the null hypothesis of each classical test, keyed by the test's name."""
        return {}

    def why_not(self, method: str) -> str | None:
        if self._statements is None or method in ("fbf", "jzs"):
            return None
        if method == "afbf":
            return None if self._statements.share_a_boundary else _NO_BOUNDARY
        return _ORDERED if self._statements.is_ordered else None

    def runs_by_default(self, method: str) -> bool:
        is_centred = method != "afbf" or self._statements is None or self._statements.share_a_boundary
        return is_centred and super().runs_by_default(method)

    def has_orderings(self) -> bool:
        return self._statements is not None and self._statements.is_ordered


def _decisions(statements: Statements, rows: np.ndarray) -> Decisions:
    """Return what a classical test of these equalities picks. If it rejects one equality, it picks a side of it."""
    null = statements.index_of(rows, rows[:0])
    rivals = [at for at, one in enumerate(statements) if not len(one.equal) and not one.is_ordered]
    free = rivals[0] if rivals and null is not None else None
    sides = [statements.index_of(rows[:0], sign * rows) if len(rows) == 1 else None for sign in (-1, 1)]
    return Decisions(null, *(free if side is None else side for side in sides))


_NO_BOUNDARY = (
    "The AFBF needs a point on the boundary of all the constraints, and these share none, as with two values of "
    "one parameter; use fbf."
)
_ORDERED = "The intrinsic Bayes factors serve hypotheses with equalities only; for inequalities use afbf or fbf."


# The bases of the models with linear constraints on coefficients, whose posterior is Student or normal.

_MOST_QUOTED = 3


class CoefficientModel(Constrained, TermSubsets):
    """A model whose subclasses give the posterior distribution of their coefficients, at any fraction.

    Attributes:
        overall_test: The name of the classical test of several equalities that the model always makes.
        test_keys: How the keys of its classical tests begin, for one equality and for several.
    """

    overall_test: ClassVar[str] = "F test"
    test_keys: ClassVar[tuple[str, str]] = "t", "f"
    smallest_size = 1
    union = ()
    order, study_order = 128, 48

    def coordinates(self, statistics: Any) -> Coordinates:
        raise NotImplementedError

    def student(self, statistics: Any, b: Any) -> Student:
        raise NotImplementedError

    def has_independent_coefficients(self) -> bool:
        return False

    def rounding(self, statistics: Any, log_m: Array, b: Array) -> Any:
        """Return the error that the log marginals inherit from the statistics."""
        return 0.0

    def diverges(self, statistics: Any) -> Any:
        """Return whether the data leave the coefficients without a proper posterior."""
        return False

    def classical_statements(self) -> dict[str, np.ndarray]:
        """Return the equalities to test classically besides those of the hypotheses, keyed by the test's name."""
        return {}

    def classical_test(self, square: Any, sign: Any, count: int, freedom: Any, is_signed: bool) -> ClassicalTest:
        """Return the test of ``count`` equalities, which lie at this squared distance from the posterior's centre."""
        f = square * freedom / count
        return student_test(sign * f**0.5, freedom) if is_signed else f_test(f, float(count), freedom)

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        model = self.for_groups(names) if self._statements is None else self
        return tuple(statement.text for statement in model._statements)

    def claims(self, names: Sequence[str]) -> tuple[str, ...]:
        if not (terms := self.terms()):
            return super().claims(names)
        full = f"{terms[0].name} has an effect" if len(terms) == 1 else "every term is needed"
        return *(f"{term.name} has no effect" for term in terms), full

    def advice(self) -> list[str]:
        if len(self.terms()) < 2:
            return []
        return [
            "Each term is tested given all the others. To weigh every combination of terms use compare_subsets "
            "(--subsets)."
        ]

    def why_not(self, method: str) -> str | None:
        reason = super().why_not(method)
        return None if reason and method == "afbf" and self._statements.about_middles else reason

    def log_marginals(self, statistics: Any, b: Array, order: int) -> Marginals:
        return self._marginals(statistics, b, order, False)

    def adjusted_marginals(self, statistics: Any, b: Array, order: int) -> Marginals:
        return self._marginals(statistics, b, order, True)

    def _marginals(self, statistics: Any, b: Array, order: int, centred: bool) -> Marginals:
        statements, coordinates, student = self._statements, self.coordinates(statistics), self.student(statistics, b)
        if centred and not statements.share_a_boundary:
            statements, centred = statements.about_middles, False
            coordinates = coordinates._replace(level=0.0, origin=0 * coordinates.origin)
            student = student._replace(centre=0 * student.centre)
        independent = self.has_independent_coefficients()
        log_m, error = log_measures(statements, coordinates, student, order, centred, independent)
        return Marginals(log_m, error + self.rounding(statistics, log_m, b), self.diverges(statistics))

    def subset_factors(self, statistics: Any, b: Array, adjusted: bool, sample: Any) -> Integral:
        # One fraction for all the groups changes only the degrees of freedom.
        part = self.student(self.weighted(statistics, b), 1.0) if b.ndim else self.student(statistics, b)
        whole, coordinates = self.student(statistics, 1.0), self.coordinates(statistics)
        value, error = log_subset_factors(
            self.terms(), coordinates, whole, part if b.ndim else None, part.freedom, adjusted
        )
        error += self.rounding(statistics, value, b)
        return Integral(jnp.where(self.diverges(statistics), jnp.nan, value), error)

    def tested_equalities(self) -> dict[str, np.ndarray]:
        tested = self.classical_statements()
        for at, statement in enumerate(self._statements):
            if (
                len(statement.equal)
                and not statement.is_ordered
                and not any(np.array_equal(statement.equal, rows) for rows in tested.values())
            ):
                tested[f"{self.test_keys[len(statement.equal) > 1]}_test_h{at + 1}"] = statement.equal
        return tested

    def classical_tests(self, statistics: Any) -> dict[str, ClassicalTest]:
        if not (tested := self.tested_equalities()):
            return {}
        found = _tests(self, statistics, Statements.of_rows(list(tested.values())))
        squares, signs, freedom = found if is_traced(found) else jax.device_get(found)
        tests = {}
        for (name, rows), square, sign in zip(tested.items(), squares, signs, strict=True):
            is_signed = name.startswith(self.test_keys[0])
            test = self.classical_test(square, sign, len(rows), freedom, is_signed)
            label = name.partition("_test_")[2].upper()
            tests[name] = test.named(
                f"{test.name} of {label}" if label else test.name if is_signed else self.overall_test
            )
        return tests

    def decisions(self, test: str | None, hypotheses: int) -> Decisions:
        found = super().decisions(test, hypotheses)
        # An F statistic has no sign, so it cannot choose between two sides.
        is_signed = test and test.startswith(self.test_keys[0])
        return found if is_signed or found.negative == found.positive else Decisions(found.unrejected)

    def quoted_rows(self, found: Estimated) -> dict[str, np.ndarray]:
        """Return the combinations of the coefficients, by name, from which a conclusion takes its effects."""
        return {}

    def quoted(self, statistics: Any, rows: dict[str, np.ndarray]) -> list[Estimate]:
        """Return the estimates of these combinations as a report shows them."""
        return self.coefficient_estimates(statistics, list(rows), np.array(list(rows.values()))) if rows else []

    def finding(self, found: Estimated, hypothesis: int) -> Finding:
        """Return the clearest of the `quoted_rows` that the hypothesis constrains, or for constraints the first few."""
        if not (quoted := self.quoted_rows(found)):
            return super().finding(found, hypothesis)
        own = [self._statements[hypothesis]] if self.terms() else self._statements
        rows = np.vstack([part for one in own for part in (one.equal, *one.pieces)])[:, :-1]
        candidates = np.array(list(quoted.values()))
        rest = candidates[:, :-1] - candidates[:, :-1] @ np.linalg.pinv(rows) @ rows
        chosen = abs(rest).max(axis=1) < 1e-8 * abs(candidates).max(axis=1)
        if not (chosen.any() or self.terms()):
            chosen = (candidates[:, :-1] @ rows.T != 0).any(axis=1)
        centre, scale, _ = self.combinations(found.statistics, candidates)
        order = np.flatnonzero(chosen)
        order = order[np.argsort(-abs(centre / scale)[order], kind="stable")][: 1 if self.terms() else _MOST_QUOTED]
        names = [list(quoted)[at] for at in np.sort(order)]
        is_slope = len(names) == 1 and len(rows) == 1 and self.is_slope(quoted[names[0]])
        direction = ("positive" if centre[order[0]] > 0 else "negative") if is_slope and self.terms() else None
        return Finding(direction, self.quoted(found.statistics, {name: quoted[name] for name in names}))

    def is_slope(self, row: np.ndarray) -> bool:
        """Return whether the sign of this combination is the direction of an effect, whatever the order of levels."""
        return False

    def combinations(self, statistics: Any, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the centres, the scales and the degrees of freedom of linear combinations of the coefficients."""
        return jax.device_get(_combinations(self, statistics, rows))

    def coefficient_estimates(self, statistics: Any, names: Sequence[str], rows: np.ndarray) -> list[Estimate]:
        """Return posterior estimates of the linear combinations of the coefficients in ``rows``."""
        return intervals.student(names, *self.combinations(statistics, rows))


def _tested(model: CoefficientModel, statistics: Any, statements: Statements) -> tuple[Array, Array, Array]:
    coordinates, student = model.coordinates(statistics), model.student(statistics, 1.0)
    first = student.standardised(*coordinates.rows(np.array([statement.equal[0] for statement in statements])))[1]
    return distances(statements, coordinates, student)[1], jnp.sign(first[:, 0]), student.freedom


_tests = CachedJit(_tested, "statements")


@CachedJit
def _combinations(model: CoefficientModel, statistics: Any, rows: Array) -> tuple[Array, Array, Array]:
    coordinates, student = model.coordinates(statistics), model.student(statistics, 1.0)
    normals, offsets = student.standardised(*coordinates.rows(rows))
    size = coordinates.sizes(rows)
    return size * offsets[:, 0], size * jnp.linalg.norm(normals, axis=1) / jnp.sqrt(student.freedom), student.freedom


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

    def default_count(self, groups: int) -> int:
        return 1

    def smallest_count(self, n: Any) -> Any:
        return 0

    def named_counts(self) -> dict[str, int]:
        return {"bain": self._statements.rank}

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


# The base of the normal linear models: y = Xβ + ε with K coefficients, under the prior 1/σ.

# A training sample is usable if its least singular value exceeds the first. The second is the bound for near ties.
_SINGULAR, _CLOSE = 1e-10, 1e-4


class LinearModel(CoefficientModel, RowTraining, ConventionalPrior):
    """A normal linear model. ``b`` is one number, or one for each group."""

    prefers_by_group = True

    def coefficients(self, groups: int) -> int:
        raise NotImplementedError

    def training_sizes(self, groups: int) -> tuple[int, ...]:
        return (1,) * groups

    def default_count(self, groups: int) -> int:
        return self.coefficients(groups) + 1

    def smallest_count(self, n: Any) -> Any:
        return self.coefficients(len(n))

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

    def r_squared(self, statistics: Any) -> list[Estimate]:
        """Return the share of the variance that the overall F test concerns, or nothing if there is no such test."""
        test = self.classical_tests(statistics).get("f_test")
        return [] if test is None else [intervals.r_squared(test, statistics.n.sum())]
