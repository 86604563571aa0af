"""The capability of a model to compute the marginals of ordinary data cheaply, for studies and vmaps."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxbf._engine.gate import materialize
from jaxbf._numerics.quick_rule import ROUGH, SECOND, QuickRule
from jaxbf._protocol.mathematics import Marginals, SurvivalData
from jaxbf._protocol.model import Model

# The quick rules are written out for each group, so their code grows with the groups.
_MOST_GROUPS = 8


class QuickMarginals:
    """A mixin for models that can approximate their marginals by a small quadrature rule or a lookup table.

    The result may be inaccurate as long as its error estimate says so. It has no derivative.

    Attributes:
        quick_if_censored: Whether `quick_marginals` also takes censored data. They come as `SurvivalData` in the order
            of the data, with the same times in ``x`` and ``c``.
        quick_rules: The rules that a study tries in turn. A model that uses a lookup table needs only one.
    """

    quick_if_censored: ClassVar[bool] = False
    quick_rules: ClassVar[tuple[QuickRule, ...]] = (ROUGH, SECOND)

    def quick_table(self, counts: Array, rule: QuickRule) -> Any:
        """Return arrays that depend only on each group's b·n, and so are computed once for all the data sets."""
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
