"""The marginals of the generalized exponential distribution for one pair of values, as a table in their gap."""

import jax
import numpy as np
from jax import Array

from jaxbf._engine.compiling import CachedJit, disk_cached
from jaxbf._families.genexp_rate import Lifetimes, log_rate_integrals
from jaxbf._numerics.elementary import log_cosh
from jaxbf._numerics.maps import Integral
from jaxbf._numerics.table import TableDefinition, Table, tabulate

_TABLE_ORDER = 128
_compiled = CachedJit(log_rate_integrals, "order")


def linear_part(gap: Array) -> Array:
    """Return the part of log m_1 that grows linearly with the gap, which is left out of the table."""
    return 2 * log_cosh(0.5 * gap)


@disk_cached
def pair_table() -> Table:
    """Return the table of the marginals of a training sample, for a shape below and above 1."""
    return tabulate(pair_panels())


def pair_panels() -> TableDefinition:
    """Return the definition of `pair_table`, in |log(x1 / x2)| from one ulp to 1e7."""

    def marginals(log_gap: float) -> Integral:
        gap, place = np.exp(log_gap), np.arange(2)
        log_x = np.log(2) - np.log1p(np.exp(-gap)) - gap * (place != 1)
        excess = -np.exp(log_x) * np.expm1(-gap * (place == 1))
        pair = Lifetimes(np.exp(log_x), log_x, excess, np.ones(2), np.exp(log_x[0]))
        log_m, error = jax.device_get(_compiled(pair, 1.0, _TABLE_ORDER))
        growth = gap + 2 * (np.log1p(np.exp(-gap)) - np.log(2))
        return Integral(log_m - [growth, 0], error)

    return TableDefinition("genexp_pair", marginals, -38, 16, width=2)
