"""Which factors affect a normal response, when they vary between subjects, within them, or both?"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._arguments import check_scalar
from jaxbf._engine.settings import is_traced, namespace
from jaxbf._errors import InputError
from jaxbf._families import anova_tables
from jaxbf._families.anova_tables import FactorialStatistics
from jaxbf._families.anova_terms import (
    FIXED_SCALE,
    Products,
    against_last,
    balanced,
    fits_exactly,
    log_term_factors,
    prior_in_words,
)
from jaxbf._families.orderings import log_total
from jaxbf._formula import read_formula
from jaxbf._inputs.design import factorial
from jaxbf._inputs.design.effect_coding import matched_models
from jaxbf._inputs.design.within_factors import as_factors
from jaxbf._numerics.rules import Integral
from jaxbf._protocol.capabilities import AveragedTerms, ConventionalPrior, CrossedFactors, SufficientStatistics
from jaxbf._protocol.cells import CellData
from jaxbf._protocol.data_kinds import FactorialRows
from jaxbf._protocol.mathematics import Marginals, Term
from jaxbf._protocol.model import Arranged, Model, with_parameters
from jaxbf._protocol.reporting import ClassicalTest, Decisions, Estimate, Estimated, Finding, index_if
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.truth import Scatter
from jaxbf._tables.reading import Reading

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
        terms, found = self._design.terms, anova_tables.f_tests(self._design, statistics)
        if (at := self._tested) is not None:
            return {"f_test": found[at].named(f"F test of {terms[at].name}")}
        return {f"f_test_{at + 1}": test.named(f"F test of {terms[at].name}") for at, test in enumerate(found)}

    def decisions(self, test: str | None, hypotheses: int) -> Decisions:
        return Decisions(0, 1, 1) if self.term or hypotheses == 2 else Decisions()

    def term_tests(self, statistics: FactorialStatistics) -> list[tuple[ClassicalTest, Estimate]]:
        tests = anova_tables.f_tests(self._design, statistics)
        return [
            (test, anova_tables.partial_eta(term.name, test))
            for term, test in zip(self._design.terms, tests, strict=True)
        ]

    def cell_data(self, data: Any, names: Sequence[str]) -> CellData:
        design, records = self._design, list(map(self._design.records_of, data))
        values = [np.where(own.counts > 0, own.means[..., -1], np.nan) for own in records]
        return CellData(design.levels, design.groups, design.cells, values)

    def estimates(self, statistics: Any, names: Sequence[str], data: Any) -> list[Estimate]:
        return self.cell_data(data, names).means()

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        chosen = range(len(self._design.terms)) if (at := self._tested) is None else [at]
        found = [anova_tables.clearest_effect(self._design, statistics, own) for own in chosen]
        sizes = [size for own, (_, size) in enumerate(self.term_tests(statistics)) if own in chosen]
        return [one for one in (*found, *sizes) if np.isfinite(one[1:]).all()]

    def finding(self, found: Estimated, hypothesis: int) -> Finding:
        at = hypothesis if self._tested is None else self._tested
        effect = anova_tables.clearest_effect(self._design, found.statistics, at)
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
