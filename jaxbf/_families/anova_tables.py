"""The classical table of a factorial design: each term's F test with type III sums of squares, and its effects.

Each stratum is a regression of its own, on the cell means of the subjects that have every cell. So a within-subject
term is tested against its interaction with the subjects, which assumes sphericity.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbf._engine.settings import namespace
from jaxbf._families import intervals
from jaxbf._families.anova_terms import Products
from jaxbf._families.frequentist import f_test
from jaxbf._inputs.design.effect_coding import contrasts, crossed
from jaxbf._inputs.design.factorial import FactorialDesign
from jaxbf._numerics.matrices import cholesky
from jaxbf._protocol.reporting import ClassicalTest, Estimate


class FactorialStatistics(NamedTuple):
    """A design's cross products, the unit of each covariate and of the response, and whether the fit is exact."""

    products: Products
    unit: Any
    is_exact: Any


class TermFit(NamedTuple):
    """A term's coefficients with their covariance matrix, and the degrees of freedom of its error."""

    coefficients: Any
    covariance: Any
    freedom: Any


def _inverse(matrix: Any) -> Any:
    if namespace(matrix) is jnp:
        return (whitener := cholesky(matrix).whitener) @ whitener.T
    # The complete subjects alone may leave a cell empty, and then there is no test.
    scale = np.diag(matrix) ** -0.5
    is_regular = np.isfinite(matrix * scale).all() and np.linalg.cond(matrix * np.outer(scale, scale)) < 1e12
    return np.linalg.inv(matrix) if is_regular else matrix * np.nan


def _fit(design: FactorialDesign, statistics: FactorialStatistics, term: int) -> TermFit:
    coding, found = design.coding, statistics.products
    stratum = coding.stratum[coding.term == term][0]
    present = np.r_[stratum == 0, coding.stratum[~coding.is_covariate] == stratum, design.covariate_strata[stratum]]
    (columns,) = np.nonzero(present | np.r_[False, coding.term == term])
    gram, (own,) = found.strata[stratum], np.nonzero(np.r_[-1, coding.term][columns] == term)
    inverse, freedom = _inverse(gram[np.ix_(columns, columns)]), found.complete * coding.ranks[stratum] - len(columns)
    coefficients = inverse @ gram[columns, -1]
    variance = (gram[-1, -1] - coefficients @ gram[columns, -1]) / namespace(gram).where(freedom > 0, freedom, np.nan)
    return TermFit(coefficients[own], variance * inverse[np.ix_(own, own)], freedom)


def f_tests(design: FactorialDesign, statistics: FactorialStatistics) -> list[ClassicalTest]:
    fits = (_fit(design, statistics, term) for term in range(len(design.terms)))
    return [f_test(own @ _inverse(matrix) @ own / len(own), 1.0 * len(own), freedom) for own, matrix, freedom in fits]


def partial_eta(term: str, test: ClassicalTest) -> Estimate:
    """Return the partial η² behind an F test, with its confidence interval."""
    found = intervals.r_squared(test, sum(test.df) + 1)[1:] if np.isfinite(test.statistic) else [np.nan] * 3
    return Estimate(f"partial η² of {term}", *found)


def clearest_effect(design: FactorialDesign, statistics: FactorialStatistics, term: int) -> Estimate:
    """Return a term's slope, difference or difference of differences that has the largest t, with its interval."""
    coding, (coefficients, covariance, freedom) = design.coding, _fit(design, statistics, term)
    factors = [name for name in design.variables[term] if name in design.levels]
    pairs = [list(itertools.combinations(range(len(design.levels[name])), 2)) for name in factors]
    chosen = np.array(list(itertools.product(*pairs)), int).reshape(math.prod(map(len, pairs)), len(factors), 2)
    bases = [contrasts(len(design.levels[name])) for name in factors]
    rows = crossed([own[chosen[:, at, 1]] - own[chosen[:, at, 0]] for at, own in enumerate(bases)], len(chosen))
    units = np.r_[np.ones((~coding.is_covariate).sum()), statistics.unit[:-1]][coding.term == term]
    rows = rows / units * statistics.unit[-1]
    centre, scale = rows @ coefficients, np.sqrt(np.einsum("ri,ij,rj->r", rows, covariance, rows))
    best = int(np.nan_to_num(abs(centre / scale)).argmax())
    gaps = [
        f"{design.levels[name][two]} − {design.levels[name][one]}"
        for name, (one, two) in zip(factors, chosen[best], strict=True)
    ]
    slopes = [f"slope of {name}" for name in design.variables[term] if name not in factors]
    name = (
        " × ".join(f"({part})" for part in (*slopes, *gaps)) if len(design.variables[term]) > 1 else [*slopes, *gaps][0]
    )
    name = f"{factors[0]} {name}" if len(design.variables[term]) == 1 and name[0].isdigit() else name
    return intervals.student([name], centre[[best]], scale[[best]], freedom)[0]
