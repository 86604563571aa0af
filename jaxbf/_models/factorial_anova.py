"""Which factors affect a normal response, when they vary between subjects, within them, or both?"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._arguments import check_scalar
from jaxbf._engine.settings import is_traced, namespace
from jaxbf._errors import InputError
from jaxbf._families import intervals
from jaxbf._families.anova_terms import (
    FIXED_SCALE,
    Products,
    against_last,
    balanced,
    fits_exactly,
    log_term_factors,
    prior_in_words,
)
from jaxbf._families.frequentist import f_test
from jaxbf._families.orderings import log_total
from jaxbf._formula import read_formula
from jaxbf._inputs.design import factorial
from jaxbf._inputs.design.effect_coding import as_factors, contrasts, crossed, matched_models
from jaxbf._inputs.design.factorial import FactorialDesign
from jaxbf._numerics.matrices import cholesky
from jaxbf._numerics.rules import Integral
from jaxbf._protocol.capabilities import AveragedTerms, ConventionalPrior, CrossedFactors, SufficientStatistics
from jaxbf._protocol.data_kinds import FactorialRows
from jaxbf._protocol.mathematics import Marginals, Term
from jaxbf._protocol.model import Arranged, Model, with_parameters
from jaxbf._protocol.reporting import CellData, ClassicalTest, Decisions, Estimate, Estimated, Finding, index_if
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.truth import Scatter
from jaxbf._tables.reading import Reading

# The classical table of a factorial design: each term's F test with type III sums of squares, and its effects.
#
# Each stratum is a regression of its own, on the cell means of the subjects that have every cell. So a within-subject
# term is tested against its interaction with the subjects, which assumes sphericity.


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


_STATIC = {"static": True}


@dataclass(frozen=True)
class FactorialAnova(Model, ConventionalPrior, AveragedTerms, CrossedFactors, SufficientStatistics):
    """An analysis of variance with between-subject and within-subject factors and covariates, by the JZS factor.

    The hypotheses are the models that hold an interaction only with the terms within it, from the one without terms to
    the full one. A report gives each term's inclusion factor across matched models. The priors are those of JASP and
    BayesFactor: the scale is ½ for factors, √2/4 for covariates and 1 for the subjects' effects.

    Args:
        formula: The fixed terms, such as ``"y ~ group * time + age"``. In a wide table the response and the
            within-subject factors are no columns, and the formula gives them their names.
        subject: The column that names the subjects. Without it, every row is a subject of its own.
        term: One term to test. The hypotheses are then H1, that it has no effect, and H2, that it has one, and their
            Bayes factor is its inclusion factor. Studies and plans for a term use this.
        random_slopes: Whether the within-subject effects differ between the subjects, as they do in JASP.
        within, between: The names of such factors, or each one's levels or their number, as in ``{"time": 3}``. A long
            table shows them by itself. In a study's groups and cells, the last factor varies fastest.
        random_scale: The scale of the prior on the subjects' effects.

    >>> import jaxbf
    >>> table = {"id": [1, 2, 3, 4], "arm": list("aabb"), "pre": [5.1, 4.2, 4.9, 5.5], "post": [5.3, 4.1, 7.0, 7.9]}
    >>> found = jaxbf.compare_subsets(jaxbf.FactorialAnova("y ~ arm * time", subject="id"), table)
    >>> found.terms
    ('arm', 'time', 'arm:time')

    References:
        Rouder, Morey, Speckman and Province (2012); van den Bergh, Wagenmakers and Aust (2023).
    """

    formula: str = field(default="", metadata=_STATIC)
    subject: str | None = field(default=None, metadata=_STATIC)
    term: str | None = field(default=None, kw_only=True, metadata=_STATIC)
    random_slopes: bool = field(default=True, kw_only=True, metadata=_STATIC)
    within: Any = field(default=None, kw_only=True, metadata=_STATIC)
    between: Any = field(default=None, kw_only=True, metadata=_STATIC)
    random_scale: Any = field(default=1.0, kw_only=True)
    _design: Any = field(default=None, init=False, repr=False, compare=False, metadata=_STATIC)

    title = "Factorial analysis of variance"
    data_kind = FactorialRows()
    sufficient_for = "CellMeans"
    smallest_size = 1
    diverges_if_constant = "never"

    def __post_init__(self) -> None:
        read_formula(self.formula, ())
        for name in ("within", "between"):
            given = getattr(self, name)
            object.__setattr__(self, name, as_factors([given] if isinstance(given, str) else given, name))
        if self.within and self.subject is None:
            raise InputError("Within-subject factors need subjects; name their column with subject=.")
        if not is_traced(self.random_scale) and not check_scalar(self.random_scale, "random_scale") > 0:
            raise InputError(f"random_scale is {self.random_scale}; give a positive number.")

    def arranged(self, data: Any, nan_policy: str) -> Arranged:
        if not isinstance(data, Reading):
            return Arranged(self, data)
        design, arranged = factorial.from_table(self, data)
        return arranged._replace(model=self._with(design))

    def for_groups(self, names: Sequence[str], covariates: int | None = None) -> Self:
        design = self._design
        if design and len(design.columns) == len(names) and covariates in (None, design.record_length):
            return self
        return self._with(factorial.from_shape(self, len(names), covariates or 1))

    def _with(self, design: factorial.FactorialDesign) -> Self:
        model = with_parameters(self, {"_design": design})
        if self.term is not None and model._tested is None:
            names = ", ".join(term.name for term in design.terms)
            raise InputError(f"term is {self.term!r}, and the formula's terms are {names}; choose one.")
        return model

    @property
    def _tested(self) -> int | None:
        wanted = {part.strip(" `") for part in (self.term or "").split(":")}
        return next((at for at, own in enumerate(self._design.variables) if set(own) == wanted), None)

    def stored_parameters(self) -> dict[str, Any]:
        levels = {name: len(own) for name, own in self._design.levels.items()}
        return super().stored_parameters() | {"levels": f"{levels}, within: {list(self._design.cells)}"}

    def fewest_groups(self) -> int:
        within = dict(self.within or ())
        if self.subject is not None and not (within or self.between):
            return 1
        names = [one.name for one in read_formula(self.formula, ()).variables[1:] if one.name not in within]
        return math.prod(len(dict(self.between or ()).get(name, ())) or 2 for name in names)

    def is_for_one_sample(self) -> bool:
        return self.fewest_groups() == 1

    def training_sizes(self, groups: int) -> tuple[int, ...]:
        return (1,) * groups

    def default_count(self, groups: int) -> int:
        return groups + 1

    def smallest_count(self, n: Any) -> Any:
        return len(n)

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        model = self if self._design else self.for_groups(names)
        terms, none = model._design.terms, "the subjects alone" if self.subject is not None else "no term"
        if (at := model._tested) is not None:
            return f"{terms[at].name} has no effect", f"{terms[at].name} has an effect"
        return tuple(
            " + ".join(term.name for term in itertools.compress(terms, row)) or none for row in model._design.included
        )

    def claims(self, names: Sequence[str]) -> tuple[str, ...]:
        found = self.hypotheses(names)
        return found if self.term else tuple(f'the model "{text}" holds' for text in found)

    def terms(self) -> tuple[Term, ...]:
        return () if self.term else self._design.terms

    def term_sides(self) -> np.ndarray:
        return matched_models(self._design.included, [term.within for term in self._design.terms])

    def why_not(self, method: str) -> str | None:
        if method == "jzs":
            return None
        return "FactorialAnova has the JZS factor alone. For fractional ones use Regression or RepeatedMeasures."

    def runs_by_default(self, method: str) -> bool:
        return method == "jzs"

    def statistics(self, sample: Sample) -> FactorialStatistics:
        design, mask = self._design, sample.mask
        records = sample.values[..., None] if sample.covariates is None else sample.covariates
        means, counts, scatter, pattern = design.unpacked(records)
        counts = counts * mask[..., None]
        if sample.covariates is not None:
            # A derivative in a subject's mean, as `influence` takes it, moves all of that subject's responses.
            means = means.at[..., -1].add((sample.values - lax.stop_gradient(sample.values))[..., None])
        # The variables are centred and scaled, so that an offset costs no digits and no product overflows.
        origin, rows = lax.stop_gradient(means[0, 0, counts[0, 0].argmax()]), counts.sum()
        about = jnp.where(counts[..., None] > 0, means - origin[None, None, None], 0)
        unit = lax.stop_gradient(abs(about).max(axis=(0, 1, 2)))
        unit = jnp.where(unit > 0, unit, 1.0)
        centre = lax.stop_gradient(jnp.einsum("gnc,gnck->k", counts, about / unit[None, None, None]) / rows)
        fixed: Any = np.concatenate([np.ones((*design.columns.shape[:2], 1)), design.columns], axis=2)
        fixed = jnp.broadcast_to(fixed[:, None], (*counts.shape, fixed.shape[2]))
        columns = jnp.concatenate([fixed, about / unit[None, None, None] - centre[None, None, None]], axis=3)

        is_complete = 1.0 * (counts > 0).all(axis=2)
        by_cells = jnp.einsum("gn,gnai,gnbj->abij", is_complete, columns, columns)
        strata = jnp.einsum("sab,abij->sij", design.coding.projectors, by_cells)
        scatter = jnp.einsum("gn,gnij->ij", 1.0 * mask, scatter) / (unit[:, None] * unit[None])
        found = Products(rows, strata, jnp.pad(scatter, (fixed.shape[3], 0)), is_complete.sum(), counts[0, 0, 0])
        if design.patterns:
            owns = 1.0 * (mask[..., None] & (pattern[..., None] == np.arange(design.patterns)[None, None]))
            weighted, members = jnp.sqrt(counts)[..., None] * columns, owns.sum(axis=(0, 1))
            size, flat = weighted.shape[2:], weighted.reshape(mask.size, -1)
            products = jnp.zeros((design.patterns, flat.shape[1], flat.shape[1]))
            products = products.at[pattern.ravel().astype(int)].add(flat[:, :, None] * flat[:, None])
            found = found._replace(
                count=jnp.einsum("gnk,gnc->kc", owns, counts) / jnp.maximum(members, 1)[:, None],
                members=members,
                by_pattern=products.reshape(-1, *size, *size).swapaxes(2, 3),
            )
        return FactorialStatistics(found, unit, fits_exactly(design.coding, found))

    def from_sufficient(self, drawn: Scatter) -> tuple[FactorialStatistics, Array]:
        found = balanced(self._design.coding, self._design.columns, drawn)
        return FactorialStatistics(found, jnp.ones(1), fits_exactly(self._design.coding, found)), drawn.n

    def why_no_estimate(self, statistics: FactorialStatistics) -> str | None:
        if not statistics.is_exact:
            return None
        return (
            "The terms and the subjects explain the response exactly, up to rounding, so nothing is left for the "
            "error. "
            "Check the response, add data, or leave out the highest interaction."
        )

    def jzs_scale(self, groups: int) -> float:
        return FIXED_SCALE

    def jzs_prior(self, scale: Any) -> str:
        return prior_in_words(self._design.coding, scale, self.random_scale)

    def jzs_is_sampled(self) -> bool:
        return True

    def _models(self, statistics: FactorialStatistics, included: np.ndarray, scale: Any, order: int) -> Integral:
        return log_term_factors(self._design.coding, statistics.products, included, scale, self.random_scale, order)

    def jzs_marginals(self, statistics: FactorialStatistics, scale: Any, order: int) -> Marginals:
        if (at := self._tested) is None:
            log_m, error = self._models(statistics, self._design.included, scale, order)
        else:
            present, absent = (self._design.included[own] for own in self.term_sides()[:, at])
            each = self._models(statistics, np.vstack([absent, present]), scale, order)
            log_m, error = log_total(np.repeat([0, 1], len(present)), each, 2)
        return Marginals(jnp.stack([log_m, 0 * log_m]), jnp.stack([error, 0 * error]), statistics.is_exact)

    def jzs_subset_factors(self, statistics: FactorialStatistics, scale: Any, order: int) -> Integral:
        return against_last(self._models(statistics, self._design.included, scale, order))

    def classical_tests(self, statistics: FactorialStatistics) -> dict[str, ClassicalTest]:
        terms, found = self._design.terms, f_tests(self._design, statistics)
        if (at := self._tested) is not None:
            return {"f_test": found[at].named(f"F test of {terms[at].name}")}
        return {f"f_test_{at + 1}": test.named(f"F test of {terms[at].name}") for at, test in enumerate(found)}

    def decisions(self, test: str | None, hypotheses: int) -> Decisions:
        return Decisions(0, 1, 1) if self.term or hypotheses == 2 else Decisions()

    def term_tests(self, statistics: FactorialStatistics) -> list[tuple[ClassicalTest, Estimate]]:
        tests = f_tests(self._design, statistics)
        return [(test, partial_eta(term.name, test)) for term, test in zip(self._design.terms, tests, strict=True)]

    def cell_data(self, data: Any, names: Sequence[str]) -> CellData:
        design, records = self._design, list(map(self._design.records_of, data))
        values = [np.where(own.counts > 0, own.means[..., -1], np.nan) for own in records]
        return CellData(design.levels, design.groups, design.cells, values)

    def estimates(self, statistics: Any, names: Sequence[str], data: Any) -> list[Estimate]:
        return self.cell_data(data, names).means()

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        chosen = range(len(self._design.terms)) if (at := self._tested) is None else [at]
        found = [clearest_effect(self._design, statistics, own) for own in chosen]
        sizes = [size for own, (_, size) in enumerate(self.term_tests(statistics)) if own in chosen]
        return [one for one in (*found, *sizes) if np.isfinite(one[1:]).all()]

    def finding(self, found: Estimated, hypothesis: int) -> Finding:
        at = hypothesis if self._tested is None else self._tested
        effect = clearest_effect(self._design, found.statistics, at)
        is_slope = not set(self._design.variables[at]) & set(self._design.levels) and not self.term
        direction = ("positive" if effect.median > 0 else "negative") if is_slope else None
        return Finding(direction, [effect] * bool(np.isfinite(effect[1:]).all()))

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        if family not in ("Normal", "CellMeans"):
            return None
        design, means = self._design, parameters["mean"]
        xp, columns = namespace(means), design.columns.reshape(len(means), -1)
        about, owns = means - means.mean(), np.eye(len(design.terms))[design.coding.term]
        coefficients, least = np.linalg.pinv(columns) @ about, 1e-12 * abs(means).max()
        has_effect, fits = abs(coefficients) @ owns > least, abs(about - columns @ coefficients).max() <= least
        if (at := self._tested) is not None:
            return index_if(fits, 1 * has_effect[at])
        # The models come in an order in which none precedes one that it holds.
        return index_if(fits, xp.argmax((design.included | ~has_effect[None]).all(axis=1)))
