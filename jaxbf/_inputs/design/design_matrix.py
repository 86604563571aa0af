"""From a formula's terms to the columns of a regression, with their names."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxbf._constraints.statements import Aliases, equal_neighbours, group_aliases
from jaxbf._engine.settings import is_traced
from jaxbf._errors import InputError
from jaxbf._formula import Formula, read_formula
from jaxbf._inputs.design import term_coding
from jaxbf._inputs.design.effect_coding import ByDigest, EffectCoding, Factor, factor_columns
from jaxbf._observations import Censored, Counts, Rows, Trials
from jaxbf._protocol.columns import MAX_CELLS, MAX_GROUPS
from jaxbf._protocol.mathematics import Term
from jaxbf._protocol.model import Arranged, Model
from jaxbf._tables.cells import as_label
from jaxbf._tables.reading import Reading
from jaxbf._tables.signs import success_label
from jaxbf._tables.table import rows_by_code


@dataclass(frozen=True, eq=False, repr=False)
class AnovaColumns(ByDigest):
    """The coding of an analysis of variance, and the matrix that turns a regression's columns into [1, X] of it."""

    coding: EffectCoding
    matrix: np.ndarray


def _anova_columns(terms: Sequence[Sequence[str]], codes: dict[str, np.ndarray], x: np.ndarray, slopes: Any) -> Any:
    """Return the `AnovaColumns` of these terms, or None. ``codes`` and ``x`` have a row for each group."""
    term, columns = factor_columns(terms, codes)
    covariates, others = [at for at in range(len(terms)) if at not in term], np.delete(np.arange(x.shape[1]), slopes)
    wanted = np.hstack([np.ones((len(x), 1)), columns])
    is_mixed = any(set(terms[at]) & set(codes) for at in covariates)
    if not term or is_mixed or (wanted.shape[1], len(covariates)) != (len(others), len(slopes)):
        return None
    solution, matrix = np.linalg.lstsq(x[:, others], wanted)[0], np.zeros((x.shape[1],) * 2)
    if not np.allclose(x[:, others] @ solution, wanted):
        return None
    matrix[others, : len(others)], matrix[slopes, len(others) :] = solution.round(14), np.eye(len(slopes))
    term += covariates
    return AnovaColumns(EffectCoding.without_subjects(term, np.isin(term, covariates)), matrix)


@dataclass(frozen=True, eq=False, repr=False)
class Layout(ByDigest):
    """The coefficients of a regression: first the means, which add up to the intercept, and then the slopes.

    ``titles`` are their full names. ``means`` has a row for each group, with the indicators of its means. ``strata``
    gives each group's stratum, or −1 if it has none; a training sample needs a row from every stratum. ``slopes``
    are the indices of the coefficients that multiply a covariate. ``adjusted_means`` has, for each factor of a table,
    the row (a, 0) that gives each level's mean as a·β. ``codings`` describe the terms of a table. If the first mean
    was dropped, ``with_intercept`` is the layout that has it. ``effects`` has the columns of the JZS factor, if
    there is a factor and an analysis of variance has the same terms.
    """

    names: tuple[str, ...]
    titles: tuple[str, ...]
    aliases: Aliases
    means: np.ndarray
    terms: tuple[Term, ...]
    strata: tuple[int, ...]
    is_of_table: bool
    slopes: tuple[int, ...]
    adjusted_means: tuple[dict[str, np.ndarray], ...] = ()
    codings: tuple[term_coding.Block, ...] = ()
    with_intercept: "Layout | None" = None
    effects: "AnovaColumns | None" = None

    def _selecting(self) -> list[Any]:
        counts = self.with_intercept is None, len(self.names)
        return [self.means, *counts, self.strata, self.effects, *(term.rows for term in self.terms)]


def plain_layout(text: str | None, groups: tuple[str, ...], covariates: int, intercept: bool) -> Layout:
    """Return the coefficients for data given as arrays.

    Several groups get a mean each, and a formula only gives names.
    """
    slopes, factor, many = [f"x{at + 1}" for at in range(covariates)], "group", len(groups) > 1
    if text is not None:
        formula = read_formula(text, ())
        slopes, intercept = [term[0].name for term in formula.terms], formula.has_intercept
        if len(slopes) != covariates + many or any(len(term) > 1 or term[0].compute for term in formula.terms):
            raise InputError(
                f"With arrays a formula only names the {covariates} column(s) of X{', after the factor' * many}, and "
                f"{text!r} does not. Pass a frame, or omit the formula."
            )
        factor = slopes.pop(0) if many else factor
    means = list(groups) if many else ["Intercept"] * intercept
    if not (rows := np.eye(size := len(means) + covariates, size + 1)).size:
        raise InputError("The regression has no coefficient; add a predictor or the intercept.")
    terms = [Term(factor, equal_neighbours(size)[: len(means) - 1], ())] * many
    terms += [Term(name, rows[[len(means) + at]], ()) for at, name in enumerate(slopes)]
    aliases = group_aliases(groups) if many else (("(Intercept)", 0),) * intercept
    names, strata = (*means, *slopes), tuple(range(len(groups))) if many else (-1,)
    places = tuple(range(len(means), size))
    codes = {term.name: np.arange(len(groups)) for term in terms[:many]}
    effects = _anova_columns([[term.name] for term in terms], codes, np.eye(len(groups), size), list(places))
    indicators = np.eye(len(groups), len(means))
    return Layout(names, names, aliases, indicators, tuple(terms), strata, False, places, effects=effects)


def without_intercept(layout: Layout) -> Layout:
    """Return the coefficients with the first mean held at 0, so that the other means are differences from it."""
    if not layout.means.shape[1]:
        return layout
    # An index below 0 stands for the value 0.
    aliases = [(name, at[1:] if isinstance(at, tuple) else at - 1) for name, at in layout.aliases]
    if isinstance(first := dict(aliases).get(layout.titles[0]), tuple):
        # Under an interaction the levels' names stand for averages, which are measured from the first level's too.
        levels = {name for name, at in layout.aliases if at in range(layout.means.shape[1])}
        aliases = [
            (name, tuple(np.subtract(at, first).tolist()) if name in levels and isinstance(at, tuple) else at)
            for name, at in aliases
        ]
    aliases = [(layout.names[0], -1), *aliases] if layout.means.shape[1] > 1 else [a for a in aliases if a[1] != -1]
    return replace(
        layout,
        names=layout.names[1:],
        titles=layout.titles[1:],
        aliases=tuple(aliases),
        means=layout.means[:, 1:],
        terms=tuple(term._replace(rows=term.rows[:, 1:]) for term in layout.terms),
        slopes=tuple(at - 1 for at in layout.slopes),
        adjusted_means=tuple({name: row[1:] for name, row in rows.items()} for rows in layout.adjusted_means),
        with_intercept=layout,
        effects=None,
    )


def arranged_table(model: Any, table: Reading) -> tuple[Layout, Arranged, str | None]:
    """Return the coefficients and the groups of a table, and a question if the success is in doubt."""
    formula = formula_of(model, table)
    table, notes, question = with_numeric_response(model, formula, table)
    formula = formula.with_factors(table._levels)
    values = variables_of(formula, table)
    factors = {name: value for name, value in values.items() if isinstance(value, Factor)}
    y, blocks = values[formula.response.name], term_coding.term_blocks(formula, values, factors)
    cells, group = groups_of(factors, np.arange(len(y)))
    members, size = rows_by_code(group), blocks[-1].columns.stop
    if len(members) > MAX_GROUPS or len(y) * size > MAX_CELLS:
        raise InputError(
            f"The factors make {len(members):,} groups, and the design has {len(y) * size:,} cells; the limits are "
            f"{MAX_GROUPS} and {MAX_CELLS:,}. Check that no factor names single rows, or use fewer terms."
        )
    x, first = term_coding.coded_columns(blocks, values, len(y)), [rows[0] for rows in members]
    means = 0 if blocks[0].covariates else len(blocks[0].cells)
    is_saturated = any(set(block.variables) == set(factors) for block in blocks if factors)
    strata = range(len(first)) if is_saturated else x[first, :means].argmax(axis=1) if means > 1 else [-1] * len(first)
    slopes = [at for block in blocks if block.covariates for at in block.columns]
    names, titles, aliases = term_coding.coefficient_names(blocks)
    terms = [[one.name for one in term] for term in formula.terms] * formula.has_intercept
    layout = Layout(
        names,
        titles,
        (*aliases, *term_coding.average_aliases(blocks, values)),
        x[first, :means],
        term_coding.term_contrasts(blocks, values, cells),
        tuple(map(int, strata)),
        True,
        tuple(slopes),
        term_coding.adjusted_means(blocks, values, factors),
        tuple(blocks),
        effects=_anova_columns(terms, {name: one.codes for name, one in cells.items()}, x[first], slopes),
    )
    data = [Rows(x[rows, means:], _responses(model, table, y, rows)) for rows in members]
    groups, places = named_groups(cells, data, "all rows"), next(iter(table.rows.values()))
    return layout, Arranged(model, groups, table._omitted, [places[own] for own in members], notes), question


def formula_of(model: Any, table: Reading) -> Formula:
    """Return the model's own formula for these columns. A table that was read with a larger one serves it too."""
    formula = read_formula(model.formula, tuple(name for name in table if name not in table._extra.values()))
    if lacking := [name for name in formula.columns if name not in table]:
        raise InputError(f"The table was read without the column {lacking[0]!r}; read it with this formula.")
    return formula


def groups_of(factors: dict[str, Factor], rows: np.ndarray) -> tuple[dict[str, Factor], np.ndarray]:
    """Return each factor's level in each combination of levels that these rows have, and each row's combination."""
    codes, group = np.unique([one.codes[rows] for one in factors.values()] or [0 * rows], axis=1, return_inverse=True)
    return {name: Factor(factors[name].levels, own) for name, own in zip(factors, codes, strict=False)}, group.ravel()


def named_groups(cells: dict[str, Factor], groups: list[Rows], only: str) -> dict[str, Rows]:
    """Return the groups under the names of their levels. Without factors there is one, whose name is ``only``."""
    labels = list(map(":".join, zip(*(one.labels for one in cells.values()), strict=True))) or [only]
    if len(set(labels)) < len(labels):
        raise InputError("Levels that hold a colon make two combinations of levels read alike; rename them.")
    return dict(zip(labels, groups, strict=True))


def variables_of(formula: Formula, table: Reading) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for variable in formula.variables:
        if variable.is_factor:
            values[variable.name] = factor = _factor(table, variable.columns[0])
            if len(factor.levels) < 2 or variable == formula.response:
                raise InputError(
                    f"The factor {variable.name!r} needs two levels or more, and a place after ~; it has "
                    f"{len(factor.levels)}."
                )
            continue
        numbers = {name: as_recorded(table[name]).astype(float) for name in variable.columns}
        rows = next(iter(table.rows.values()))
        with np.errstate(all="ignore"):
            found = (variable.compute(numbers) if variable.compute else numbers[variable.name]) * np.ones(len(rows))
        if not len(found) or (faulty := ~np.isfinite(found)).any():
            raise InputError(
                f"Row {rows[faulty.argmax()]}: {variable.name} is {found[faulty][0]}. Correct or remove the row."
                if len(found)
                else "No complete row is left; check the missing values."
            )
        values[variable.name] = found
    return values


def _factor(table: Reading, column: str) -> Factor:
    if column not in table._levels:
        numbers, found = np.unique(as_recorded(table[column]), return_inverse=True)
        return Factor(list(map(as_label, numbers.tolist())), found)
    codes = {level: code for code, level in enumerate(table._levels[column])}
    return Factor(list(codes), np.array([codes[label] for label in table[column]]))


# The columns of a table as a regression takes them: the numbers behind float32 values, and the response.
#
# In float32 the points (0.1, 0.3), (0.2, 0.4) and (0.3, 0.5) miss their line by 1e-8. A training sample of them would
# pass for nonsingular, and give a huge factor that is only rounding. So a regression restores the recorded values.

# Values that were computed in float32 may be this many units in the last place from their grid. A grid counts only if
# its step is far wider than that.
_SLACK, _COARSE = 2, 32
_LARGEST_DIVISOR, _FIRST_TRIED = 366, 50


def as_recorded(values: Any) -> Any:
    """Return a float32 vector or matrix as float64, with each column back on its grid. Other input is unchanged."""
    kinds: Any = getattr(values, "dtypes", getattr(values, "dtype", None))
    if is_traced(values) or np.ma.isMA(values) or not any(str(kind) == "float32" for kind in np.ravel(kinds)):
        return values
    if hasattr(values, "iloc") and values.ndim == 2:
        return np.column_stack([as_recorded(values.iloc[:, at]) for at in range(values.shape[1])])
    array = np.asarray(values)
    return np.apply_along_axis(_on_grid, 0, array) if array.size and array.ndim in (1, 2) else values


def _on_grid(column: np.ndarray) -> np.ndarray:
    """Return the short decimals, or else the fractions of one divisor, that round to these values, if there are any."""
    whole = column.astype(float)
    x = np.unique(whole[np.isfinite(whole)])
    if not x.any() or (abs(x).max() <= 2**24 and not (x % 1).any()):
        return whole
    places = np.spacing(abs(x).astype(np.float32)).astype(float)
    first = -int(np.log10(abs(x).max())) - 1
    decimals = [10.0**power for power in range(first, first + 10)]
    grids = [(divisor, 0.5, 1) for divisor in decimals]
    grids += [(divisor, _SLACK, _COARSE) for divisor in (*decimals, *range(3, _LARGEST_DIVISOR + 1))]
    for divisor, slack, least_step in grids:
        if divisor * least_step * places.max() <= 1 and all(
            (abs(np.round(x[part] * divisor) / divisor - x[part]) <= slack * places[part]).all()
            for part in (slice(_FIRST_TRIED), slice(None))
        ):
            return np.round(whole * divisor) / divisor
    return whole


_CONTAINERS = {"event": Censored, "exposure": Counts, "trials": Trials}


def with_numeric_response(
    model: Model, formula: Formula, table: Reading
) -> tuple[Reading, tuple[str, ...], str | None]:
    """Return the table with 1 and 0 in place of the response's two labels, a note that says so, and any question."""
    name = formula.response.name
    if name not in table._levels:
        _require_valid(model, formula, table)
        return table, (), None
    levels = table._levels[name]
    if model.data_kind.column != "trials":
        raise InputError(
            f"The response {name!r} holds the labels {' and '.join(map(repr, levels))}, and no numbers. For a binary "
            'outcome give Regression family="binomial".'
        )
    success, is_certain = success_label(levels)
    said = f"The odds are those of {name} being {success!r}."
    question = (
        f"The response {name!r} holds {' and '.join(map(repr, levels))}, and nothing says whose odds the hypotheses "
        "are about. Name that outcome with event_value=."
    )
    arrays = table.arrays | {name: 1.0 * (table.arrays[name] == success)}
    levels_left = {column: own for column, own in table._levels.items() if column != name}
    return replace(table, arrays=arrays, _levels=levels_left), (said,), None if is_certain else question


def _require_valid(model: Model, formula: Formula, table: Reading) -> None:
    """Raise an error that names the row of a response which the model cannot take."""
    if model.data_kind.is_continuous or formula.response.compute:
        return
    y, rows = table.arrays[name := formula.response.name], table.rows[name]
    most: Any
    if model.data_kind.column == "exposure":
        most, remedy = np.inf, "A Poisson regression needs counts, and not rates; name their exposures with exposure=."
    elif "trials" in table._extra:
        most, remedy = table.arrays[table._extra["trials"]], "Successes are whole numbers, from 0 to their trials."
    else:
        most = 1
        remedy = (
            "A logistic regression needs 0 and 1. Name the success with event_value=, or for counts of successes "
            "name their trials with trials=."
        )
    if (faulty := (y < 0) | (y > most) | (y % 1 > 0)).any():
        raise InputError(f"Row {rows[faulty.argmax()]}: {name} is {y[faulty][0]:g}. {remedy}")


def _responses(model: Model, table: Reading, y: np.ndarray, rows: np.ndarray) -> Any:
    """Return these rows of the response, in a container with the table's extra column if it has one."""
    if not table._extra:
        return y[rows]
    ((role, column),) = table._extra.items()
    model.data_kind.require_column(model, role)
    return _CONTAINERS[role](y[rows], table.arrays[column][rows])
