"""The capabilities by which a model computes the marginals of ordinary data cheaply, for studies and vmaps."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.gate import materialize
from jaxbf._numerics.chebyshev import Panels
from jaxbf._numerics.quick_rule import QuickRule
from jaxbf._protocol.mathematics import Marginals, SurvivalData
from jaxbf._protocol.model import Model

# The quick rules are written out for each group, so their code grows with the groups.
_MOST_GROUPS = 8


class QuickMarginals:
    """A mixin for models that can approximate their marginals by a small quadrature rule.

    The result may be inaccurate as long as its error estimate says so. It has no derivative.

    Attributes:
        quick_if_censored: Whether `quick_marginals` also takes censored data. They come as `SurvivalData` in the order
            of the data, with the same times in ``x`` and ``c``.
    """

    quick_if_censored: ClassVar[bool] = False

    def quick_table(self, counts: Array, rule: QuickRule) -> Any:
        """Return a table of a special function that depends only on each group's b·n."""
        return None

    def quick_marginals(self, statistics: Any, b: Array, table: Any, rule: QuickRule) -> Marginals:
        """Return an approximation to `log_marginals` that leaves out the same common term."""
        raise NotImplementedError


def has_quick_rule(model: Model, groups: int, is_censored: bool) -> bool:
    """Return whether a quick rule applies. A user's subclass may have changed the mathematics, so it has none."""
    is_own = isinstance(model, QuickMarginals) and not model.holds_user_code()
    return is_own and groups <= _MOST_GROUPS and (not is_censored or model.quick_if_censored)  # type: ignore[attr-defined]


def has_table(model: Any) -> bool:
    return type(model).quick_table is not QuickMarginals.quick_table


def quick_tables(model: Any, n: Array, fractions: Array, rule: QuickRule) -> Any:
    """Return the model's lookup table for each fraction."""
    return jax.lax.map(lambda b: model.quick_table(materialize(b * n), rule), fractions)


def quick_marginals(model: Any, statistics: Any, fractions: Array, tables: Any, rule: QuickRule) -> Marginals:
    """Return the quick marginals at each fraction. Axis 1 of ``fractions``, if it has one, runs over the groups."""

    def at(row: tuple[Array, Any]) -> Marginals:
        b, table = row
        if b.ndim or isinstance(statistics, SurvivalData):
            found = model.quick_marginals(model.weighted(statistics, b), jnp.ones(()), table, rule)
        else:
            found = model.quick_marginals(statistics, b, table, rule)
        return Marginals(found.log_m, jnp.broadcast_to(found.error, found.log_m.shape), jnp.array(False))

    # A loop compiles the rule once. A vmap would add an axis in a position that hinders vectorisation.
    return jax.lax.map(at, (fractions, tables))


class Tabulation(NamedTuple):
    """Which marginals a model has tabulated, and over which range of its invariants.

    Attributes:
        rows: The `core.ratio_rows` that are tabulated.
        reference: The hypothesis that the others are taken relative to, or None to take them as they are.
        exact: The hypotheses that `TabulatedMarginals.known_part` gives whole.
        is_parametric: Whether the tables depend on the model's parameters.
    """

    panels: Panels
    rows: tuple[str, ...]
    reference: int | None = None
    exact: tuple[int, ...] = ()
    is_parametric: bool = False


class TabulatedMarginals:
    """A mixin for models whose marginals, at given sizes, are a closed form plus a function of one or two statistics.

    A study fits that function to the values of the quadrature rules, which then serve only where the fit does not.
    """

    def tabulation(self, n: Any) -> Tabulation | None:
        """Return what is tabulated for groups of these sizes, or None if nothing is."""
        raise NotImplementedError

    def invariants(self, statistics: Any, b: Array) -> list[tuple[Array, ...]]:
        """Return the point at which the tables are read: one for all the hypotheses, or one for each."""
        raise NotImplementedError

    def with_invariants(self, n: Any, *point: np.ndarray) -> Any:
        """Return statistics with these invariants and a `known_part` of 0 for each hypothesis that is tabulated.

        The points run along a last axis, which every array of the result has too, with a length of 1 if it is constant.
        """
        raise NotImplementedError

    def known_part(self, statistics: Any, b: Array, row: str) -> Sequence[Any] | None:
        """Return the part of each log marginal that is not tabulated, or None if there is none."""
        return None


def tabulation_of(model: Model, n: Any, rows: tuple[str, ...]) -> Tabulation | None:
    """Return the model's tabulation if it has one of any of these rows. A user's subclass has none."""
    found = model.tabulation(n) if isinstance(model, TabulatedMarginals) and not model.holds_user_code() else None
    return found if found and set(found.rows) & set(rows) else None
