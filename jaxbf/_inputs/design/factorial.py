"""The design of a factorial analysis of variance, from a table or from the shape of a study's data.

A *group* is a combination of the between-subject factors, and a *cell* one of the within-subject factors. Each group
is a `Rows` with a row for each subject, whose y is the subject's mean. Its X holds the subject's *record*: for each
cell the means of the covariates and the response and, unless every cell holds one value, the cells' counts, the cross
products within the cells, and the index of that pattern of counts.
"""

import itertools
import math
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxbf._errors import InputError
from jaxbf._formula import Formula, read_formula
from jaxbf._inputs.design import effect_coding
from jaxbf._inputs.design.design_matrix import formula_of, groups_of, named_groups, variables_of
from jaxbf._inputs.design.effect_coding import ByDigest, EffectCoding, Factor, Factors, crossed_factors, crossings
from jaxbf._observations import Rows
from jaxbf._protocol.mathematics import Term
from jaxbf._protocol.model import Arranged
from jaxbf._tables.reading import Reading
from jaxbf._tables.table import rows_by_code

MOST_CELLS = 64
_BETWEEN_NAMES = re.compile(r"(.*[\W_])?(groups?|grp|gruppe|groupe|grupo|arm|cohort|sex|gender|diagnosis)", re.I)


@dataclass(frozen=True, eq=False, repr=False)
class FactorialDesign(ByDigest):
    """The terms of a design and their columns. Names do not select compiled code.

    Attributes:
        columns: The columns of the factors' terms, by group and cell.
        included: For each model that respects marginality, a flag for each term.
        covariate_strata: For each stratum and covariate, whether the covariate varies there.
        patterns: Room for the patterns of counts, or 0 if all cells are equally full.
        has_counts: Whether the records have more than the means.
        variables: Each term's variables.
        levels: Each factor's levels. ``groups`` and ``cells`` have the codes of those in each group and cell.
    """

    coding: EffectCoding
    columns: np.ndarray
    included: np.ndarray
    covariate_strata: np.ndarray
    patterns: int
    has_counts: bool
    terms: tuple[Term, ...] = field(compare=False)
    variables: tuple[tuple[str, ...], ...] = field(compare=False)
    levels: dict[str, tuple[str, ...]] = field(compare=False)
    groups: dict[str, np.ndarray] = field(compare=False)
    cells: dict[str, np.ndarray] = field(compare=False)

    @property
    def record_length(self) -> int:
        cells, size = self.columns.shape[1], self.covariate_strata.shape[1] + 1
        return cells * size + self.has_counts * (cells + size * size + 1)

    def unpacked(self, records: Any) -> "Records":
        cells, size, front = self.columns.shape[1], self.covariate_strata.shape[1] + 1, records.shape[:-1]
        means, rest = records[..., : cells * size].reshape(*front, cells, size), records[..., cells * size :]
        if not self.has_counts:
            return Records(means, np.ones((*front, cells)), np.zeros((*front, size, size)), np.zeros(front))
        return Records(means, rest[..., :cells], rest[..., cells:-1].reshape(*front, size, size), rest[..., -1])

    def records_of(self, group: Any) -> "Records":
        """Return the records of a group as a user gave it. Without subjects, that may be a plain array."""
        return self.unpacked(np.asarray(group.X) if isinstance(group, Rows) else np.asarray(group)[:, None])


class Records(NamedTuple):
    """The parts of the subjects' records. The response is the last of the variables."""

    means: Any
    counts: Any
    scatter: Any
    pattern: Any


def from_shape(model: Any, groups: int, cells: int) -> FactorialDesign:
    """Return the design of a study, whose subjects each have one value in each of this many cells."""
    formula = read_formula(model.formula, ())
    names, within = [one.name for one in formula.variables[1:]], dict(model.within or ())
    if model.subject is not None and not within:
        within = {name: () for name in names if name not in dict(model.between or ())}
        if groups > 1 and not model.between:
            raise InputError('Without a table, name the within-subject factors, as in within="time".')
    between = {name: dict(model.between or ()).get(name, ()) for name in names if name not in within}
    levels = _with_levels(between, groups, "between", "group") | _with_levels(within, cells, "within", "value")
    outer, inner = (_crossing({name: levels[name] for name in own}) for own in (between, within))
    return _design(model, formula.with_factors(names), levels, outer, inner, [], np.ones((1, cells)))


def _with_levels(factors: dict[str, tuple[str, ...]], count: int, option: str, unit: str) -> dict[str, tuple[str, ...]]:
    """Return the factors with levels for the one that may lack them, given the number of their combinations."""
    unknown = [name for name, own in factors.items() if not own]
    known = math.prod(len(own) for own in factors.values() if own)
    if len(unknown) == 1 and count % known == 0 and count > known:
        return factors | {unknown[0]: tuple(f"{unknown[0]}{at + 1}" for at in range(count // known))}
    if unknown or count != known:
        raise InputError(
            f"The data have {count} {unit}{'s' * (count > 1)}{' for each subject' * (option == 'within')}, one for "
            f"each combination of the {option}-subject factors ({', '.join(factors) or 'none'}). Give each factor's "
            f'number of levels, as in {option}={{"a": 2, "b": 3}}. A covariate needs a table.'
        )
    return factors


def _crossing(levels: dict[str, tuple[str, ...]]) -> dict[str, np.ndarray]:
    """Return each factor's code in every combination of levels. The last varies fastest."""
    return dict(zip(levels, map(np.ravel, np.indices(list(map(len, levels.values())))), strict=True))


def from_table(model: Any, table: Reading) -> tuple[FactorialDesign, Arranged]:
    """Return the design of a table in long form, and its groups."""
    formula = formula_of(model, table)
    if formula.response.name in table._levels:
        raise InputError('The response holds labels. For a binary outcome use Regression with family="binomial".')
    formula = formula.with_factors(table._levels)
    values, rows = variables_of(formula, table), next(iter(table.rows.values()))
    values |= _from_column_names(model.within, {name: values[name] for name in table._factors})
    factors = {name: value for name, value in values.items() if isinstance(value, Factor)}
    if unknown := [name for name, _ in (*(model.within or ()), *(model.between or ())) if name not in factors]:
        raise InputError(f"{unknown[0]!r} is no factor of the formula; check within= and between=.")
    subjects, first, who = _subjects(table, len(rows))
    within = [name for name in factors if _varies_within(model, name, values, who, subjects, rows)]
    if model.subject is not None and len(first) == len(who):
        raise InputError(f"Each {model.subject!r} has one row, so nothing is repeated; omit subject=.")

    between, counts = [name for name in factors if name not in within], [len(factors[name].levels) for name in within]
    if math.prod(counts) > MOST_CELLS:
        raise InputError(
            f"The within-subject factors make {math.prod(counts):,} cells, above the limit of {MOST_CELLS}. Average "
            "over a factor, or take it as a covariate with I(...)."
        )
    for term in formula.terms:
        _require_every_cell({one.name: factors[one.name] for one in term if one.name in factors})
    cell = np.ravel_multi_index([factors[name].codes for name in within], counts) if within else 0 * who
    combinations, group = groups_of({name: factors[name] for name in between}, first)
    covariates = [_covariate_columns([one.name for one in term], values, factors) for term in formula.terms]
    variables = np.column_stack([*(x for x in covariates if x is not None), values[formula.response.name]])
    found = _records(variables, who, cell, math.prod(counts))
    _require_variation(model, variables[:, -1], first[who], formula.response.name)
    levels = {name: tuple(factor.levels) for name, factor in factors.items()}
    codes = {name: one.codes for name, one in combinations.items()}, _crossing({x: levels[x] for x in within})
    widths = [0 if own is None else own.shape[1] for own in covariates]
    design = _design(model, formula, levels, *codes, widths, found.counts, found.means[..., :-1])
    _require_full_rank(design, np.hstack([design.columns[group[who], cell], variables[:, :-1]]), len(first))

    parts = found[: 4 if design.has_counts else 1]
    records = np.hstack([part.reshape(len(first), -1) for part in parts])
    y, members = np.bincount(who, variables[:, -1]) / np.bincount(who), rows_by_code(group)
    groups = named_groups(combinations, [Rows(records[own], y[own]) for own in members], "all")
    lacking_cells = int((found.counts == 0).any(axis=1).sum())
    notes = [f"Within subjects: {', '.join(within)}."] * bool(within) + [
        f"{lacking_cells} subject(s) lack a cell. The Bayes factors use their values; the F tests leave them out."
    ] * bool(lacking_cells)
    return design, Arranged(model, groups, table._omitted, [rows[first[own]] for own in members], tuple(notes))


def _from_column_names(within: Factors | None, conditions: dict[str, Factor]) -> dict[str, Factor]:
    """Return the within-subject factors of a wide table, each of which was read as the names of its columns."""
    given = dict(within or ())
    if not conditions or (len(conditions) == 1 and not given.get(next(iter(conditions)))):
        return conditions
    names, codes = next(iter(conditions.values()))
    factors = tuple((name, given.get(name, ())) for name in sorted(conditions, key=[*given, *conditions].index))
    remedy = 'Give the levels as their names spell them, as in within={"side": ["left", "right"]}.'
    return {name: Factor(one.levels, one.codes[codes]) for name, one in crossed_factors(factors, names, remedy).items()}


def _subjects(table: Reading, rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the subjects' labels and first rows, in their order of appearance, and each row's subject."""
    if "subject" not in table._extra:
        return (np.arange(rows),) * 3
    labels, first, who = np.unique(table[table._extra["subject"]].astype(str), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return labels[order], first[order], np.argsort(order)[who]


def _varies_within(
    model: Any, name: str, values: dict[str, Any], who: np.ndarray, subjects: np.ndarray, rows: np.ndarray
) -> bool:
    """Return whether a factor is a within-subject one, after checking that the subjects' labels can be trusted."""
    levels, codes = values[name]
    pairs, places = np.unique(who * len(levels) + codes, return_inverse=True)
    seen, is_stated = np.bincount(pairs // len(levels)), name in dict(model.within or ())
    if is_stated and seen.max() == 1:
        raise InputError(f"No subject has two levels of {name!r}, which within= names. Check it, and subject=.")
    if is_stated or seen.max() == 1:
        return is_stated
    odd = int((seen > 1).argmax())
    one, other = np.unique(codes[who == odd])[:2]
    where = (f"{levels[code]!r} (row {rows[(who == odd) & (codes == code)][0]})" for code in (one, other))
    found = f"Subject {str(subjects[odd])!r} has {name} = {' and '.join(where)}"
    if 2 * (seen > 1).sum() < (np.bincount(who) > 1).sum():
        raise InputError(
            f"{found}, so it is in two groups, while most subjects are in one. Correct the label, or if {name} does "
            f'vary within subjects, pass within="{name}".'
        )
    # Another variable that is fixed for each label in each group, such as an age, shows different people.
    measured = [own for own in list(values.values())[1:] if not isinstance(own, Factor)]
    is_repeated = 2 * len(pairs) <= len(who)
    has_own_values = is_repeated and any(
        len(np.unique(own)) > len(subjects) and np.unique([places, own], axis=1).shape[1] == len(pairs)
        for own in measured
    )
    if name in dict(model.between or ()) or _BETWEEN_NAMES.fullmatch(name) or has_own_values:
        raise InputError(
            f"{found}, and most subjects are likewise in several groups, so the labels of {model.subject!r} seem to "
            f"start again in each. Give every subject a label of its own. If {name} does vary within subjects, pass "
            f'within="{name}".'
        )
    return True


def _require_every_cell(factors: dict[str, Factor]) -> None:
    seen = set(zip(*(one.labels for one in factors.values()), strict=True))
    for cell in itertools.product(*(one.levels for one in factors.values())) if factors else ():
        if cell not in seen:
            where = " and ".join(f"{name} = {level!r}" for name, level in zip(factors, cell, strict=True))
            raise InputError(
                f"The cell with {where} is empty, so {':'.join(factors)} cannot be tested. Add data, merge levels, or "
                "leave that interaction out."
            )


def _require_variation(model: Any, y: np.ndarray, first: np.ndarray, name: str) -> None:
    if model.subject is not None and (y == y[first]).all():
        raise InputError(
            f"{name} is constant within each subject, so the repeats hold no information. Check the response, or keep "
            "one row for each subject and omit subject=."
        )


def _covariate_columns(term: list[str], values: dict[str, Any], factors: dict[str, Factor]) -> np.ndarray | None:
    """Return the columns of a term that holds a covariate. Those are centred before they enter a product."""
    if not (measured := [values[name] for name in term if name not in factors]):
        return None
    if len(term) == 1:
        return measured[0][:, None]
    codes = {name: factors[name].codes for name in term if name in factors}
    return effect_coding.term_columns(codes, codes) * np.prod([own - own.mean() for own in measured], axis=0)[:, None]


def _records(variables: np.ndarray, who: np.ndarray, cell: np.ndarray, cells: int) -> Records:
    place, size = who * cells + cell, (who.max() + 1) * cells
    counts, origin = np.bincount(place, minlength=size), variables[0]
    means = (
        np.transpose([np.bincount(place, own, size) for own in (variables - origin).T]) / np.maximum(counts, 1)[:, None]
    )
    about, scatter = variables - origin - means[place], np.zeros((size // cells, len(origin), len(origin)))
    if counts.max() > 1:
        np.add.at(scatter, who, about[:, :, None] * about[:, None])
    means = means + origin
    means[place[counts[place] == 1]] = variables[counts[place] == 1]
    pattern = np.unique(counts := counts.reshape(-1, cells), axis=0, return_inverse=True)[1]
    return Records(means.reshape(-1, cells, len(origin)), 1.0 * counts, scatter, 1.0 * pattern)


def _design(
    model: Any,
    formula: Formula,
    levels: dict[str, tuple[str, ...]],
    groups: dict[str, np.ndarray],
    cells: dict[str, np.ndarray],
    widths: list[int],
    counts: np.ndarray,
    covariates: np.ndarray | None = None,
) -> FactorialDesign:
    """Return the design, given each term's number of covariate columns and those columns' cell means."""
    variables = tuple(tuple(one.name for one in term) for term in formula.terms)
    terms, included = _terms(variables, formula.has_intercept)
    shape = len(next(iter(groups.values()), [0])), counts.shape[1]
    codes = {name: np.repeat(own, shape[1]) for name, own in groups.items()}
    codes |= {name: np.tile(own, shape[0]) for name, own in cells.items()}
    parts = [frozenset(cells).intersection(own) for own in variables]
    slopes = {frozenset[str](), *parts * model.random_slopes} if model.subject is not None else set()
    # With one value in each cell, the highest random slope is the error itself.
    projectors, random = effect_coding.strata_of(cells, slopes - {frozenset(cells)} if counts.max() == 1 else slopes)
    strata = list(map(frozenset, crossings(list(cells))))

    term, columns = effect_coding.factor_columns(variables, codes)
    stratum, factors = [strata.index(parts[at]) for at in term], len(term)
    term += [at for at, width in enumerate(widths) for _ in range(width)]
    if len(term) > effect_coding.MOST_COLUMNS:
        raise InputError(
            f"The terms have {len(term):,} columns, above the limit of {effect_coding.MOST_COLUMNS}. Merge levels, or "
            "leave out the highest interactions."
        )
    varies = np.zeros((len(strata), 0), bool)
    if covariates is not None and covariates.size:
        whole = covariates[(counts > 0).all(axis=1)]
        whole = whole - covariates[counts > 0].mean(axis=0)
        squares = np.einsum("nak,sab,nbk->sk", whole, projectors, whole)
        varies = squares > 1e-12 * squares.sum(axis=0)
        # A term with a covariate is tested in the stratum where it varies most.
        stratum += [int(squares[:, np.equal(term[factors:], at)].sum(axis=1).argmax()) for at in term[factors:]]
    patterns = 0 if counts.min() == counts.max() else len(np.unique(counts, axis=0))
    is_covariate = np.arange(len(term)) >= factors
    is_orthogonal = not patterns and not is_covariate.any()
    coding = EffectCoding(np.array(term), is_covariate, np.array(stratum), projectors, random, is_orthogonal)
    columns = columns.reshape(*shape, factors)
    # Rounding the number of patterns up lets more data sets share compiled code.
    room, has_counts = patterns and -(-patterns // 4) * 4, bool((counts != 1).any())
    return FactorialDesign(coding, columns, included, varies, room, has_counts, terms, variables, levels, groups, cells)


def _terms(variables: tuple[tuple[str, ...], ...], has_intercept: bool) -> tuple[tuple[Term, ...], np.ndarray]:
    """Return the terms, and the models that respect marginality."""
    if not (variables and has_intercept):
        raise InputError('An analysis of variance needs its intercept and a term, as in "y ~ group * time".')
    if len(variables) > effect_coding.MOST_TERMS:
        raise InputError(
            f"There are {len(variables)} terms, above the limit of {effect_coding.MOST_TERMS}. Leave out the highest "
            'interactions, as in "y ~ (a + b + c + d + e)^2".'
        )
    sets = list(map(frozenset, variables))
    for own in variables:
        if lacking := [part for part in crossings(own)[1:] if frozenset(part) not in sets]:
            raise InputError(
                f"The formula has {':'.join(own)} without {':'.join(lacking[0])}, and an interaction needs the terms "
                f"within it. Write {' * '.join(own)}."
            )
    within = effect_coding.terms_within(variables)
    included = effect_coding.models_of(within)
    return tuple(Term(":".join(own), None, parts) for own, parts in zip(variables, within, strict=True)), included


def _require_full_rank(design: FactorialDesign, x: np.ndarray, subjects: int) -> None:
    x = (x - x[0]) / np.maximum(abs(x - x[0]).max(axis=0), 1e-300)
    pivots = abs(np.diag(np.linalg.qr(x - x.mean(axis=0), mode="r")))
    if len(x) > x.shape[1] + 1 and (is_lost := pivots < 1e-6).any():
        raise InputError(
            f"The term {design.terms[design.coding.term[is_lost.argmax()]].name} is constant or follows from the other "
            "terms, so it has no effect of its own. Leave it out."
        )
    if len(x) <= x.shape[1] + 1 or subjects < 2:
        raise InputError(
            f"There are {len(x)} values of {subjects} subject(s) for {x.shape[1] + 1} coefficients, which leaves none "
            "for the error. Add data, or leave out the highest interaction."
        )
