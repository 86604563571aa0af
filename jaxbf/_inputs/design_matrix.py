"""From a formula's terms to the columns of a regression, with their names."""

import functools
import hashlib
import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxbf._constraints.statements import Aliases, equal_neighbours, group_aliases
from jaxbf._engine.precision import EPSILON, is_traced
from jaxbf._errors import InputError
from jaxbf._inputs.checks import MAX_CELLS, MAX_GROUPS
from jaxbf._inputs.formula import Formula, read_formula
from jaxbf._inputs.frames import is_frame, read_for_formula
from jaxbf._inputs.reading import Reading
from jaxbf._inputs.table_reader import rows_by_code
from jaxbf._protocol.mathematics import Term
from jaxbf._protocol.observations import Rows

_COLLINEAR, _MOST_COEFFICIENTS = 1e-10, 500


@dataclass(frozen=True, eq=False, repr=False)
class Layout:
    """The coefficients of a regression: first the means, which add up to the intercept, and then the slopes.

    ``titles`` are their full names. ``means`` has a row for each group, with the indicators of its means. ``strata``
    gives each group's stratum, or −1 if it has none; a training sample needs a row from every stratum.
    """

    names: tuple[str, ...]
    titles: tuple[str, ...]
    aliases: Aliases
    means: np.ndarray
    terms: tuple[Term, ...]
    strata: tuple[int, ...]
    is_of_table: bool

    @functools.cached_property
    def _digest(self) -> str:
        numbers = (
            self.means.shape,
            self.means.tobytes(),
            len(self.names),
            self.strata,
            [term.rows.tobytes() for term in self.terms],
        )
        return hashlib.sha256(repr(numbers).encode()).hexdigest()[:32]

    def __repr__(self) -> str:
        return f"Layout({self._digest})"

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._digest == other._digest


class _Factor(NamedTuple):
    levels: list[str]
    codes: np.ndarray


class _Block(NamedTuple):
    """The columns of one term.

    ``full`` names the factors that keep a column for every level, and ``cells`` holds the levels of each column.
    """

    variables: tuple[str, ...]
    full: frozenset[str]
    cells: list[tuple[int | None, ...]]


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
    terms = [Term(factor, equal_neighbours(len(means)) @ np.eye(len(means) + 1, size + 1), ())] * many
    terms += [Term(name, rows[[len(means) + at]], ()) for at, name in enumerate(slopes)]
    aliases = group_aliases(groups) if many else (("(Intercept)", 0),) * intercept
    names, strata = (*means, *slopes), tuple(range(len(groups))) if many else (-1,)
    return Layout(names, names, aliases, np.eye(len(groups), len(means)), tuple(terms), strata, False)


def arranged_table(
    text: str | None, data: Any, nan_policy: str
) -> tuple[Layout, dict[str, Rows], int, tuple[str, ...]] | None:
    """Return the coefficients, the groups, the number of rows omitted and the notes.

    Return None if the data are not a table.
    """
    if not is_frame(data) and not (
        isinstance(data, Mapping) and not any(isinstance(part, Rows) for part in data.values())
    ):
        return None
    if text is None:
        raise InputError('For a frame give Regression a formula, such as "y ~ x1 + x2"; or pass the arrays (X, y).')
    if isinstance(data, Mapping) and is_traced(data):
        raise InputError("A formula needs concrete columns. Under jit, vmap or grad pass the arrays (X, y).")
    table = data if isinstance(data, Reading) and data.form == "table" else read_for_formula(text, data, nan_policy)
    formula = read_formula(text, tuple(table))
    if lacking := [name for name in formula.columns if name not in table]:
        raise InputError(f"The table was read without the column {lacking[0]!r}; read it with this formula.")
    values = _variables(formula, table)
    factors = {name: value for name, value in values.items() if isinstance(value, _Factor)}
    y, blocks = values[formula.response.name], _blocks(formula, factors)
    cells, group = np.unique(
        np.array([one.codes for one in factors.values()] or [np.zeros(len(y), int)]).T, axis=0, return_inverse=True
    )
    size = sum(len(block.cells) for block in blocks)
    if len(cells) > MAX_GROUPS or len(y) * size > MAX_CELLS:
        raise InputError(
            f"The factors make {len(cells):,} groups, and the design has {len(y) * size:,} cells; the limits are "
            f"{MAX_GROUPS} and {MAX_CELLS:,}. Check that no factor names single rows, or use fewer terms."
        )
    x = np.stack([column for block in blocks for column in _columns(block, values, len(y))], axis=1)
    means = len(blocks[0].cells) * all(name in factors for name in blocks[0].variables)
    members = rows_by_code(group)
    indicators = x[[rows[0] for rows in members], :means]
    is_saturated = any(set(block.variables) == set(factors) for block in blocks if factors)
    strata = (
        np.arange(len(cells)) if is_saturated else indicators.argmax(axis=1) if means > 1 else np.full(len(cells), -1)
    )
    layout = Layout(*_names(blocks, factors), indicators, _terms(blocks, values, cells), tuple(strata.tolist()), True)
    labels = [
        ":".join(one.levels[code] for one, code in zip(factors.values(), cell, strict=False)) or "all rows"
        for cell in cells
    ]
    groups = {label: Rows(x[rows, means:], y[rows]) for label, rows in zip(labels, members, strict=True)}
    if len(groups) < len(labels):
        raise InputError("Levels that hold a colon make two combinations of levels read alike; rename them.")
    return layout, groups, table._omitted, tuple(table.warnings) * (table is not data)


def _variables(formula: Formula, table: Reading) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for variable in formula.variables:
        if variable.name in table._levels:
            levels = table._levels[variable.name]
            if len(levels) < 2 or variable == formula.response:
                raise InputError(
                    f"The factor {variable.name!r} needs two levels or more, and a place after ~; it has {len(levels)}."
                )
            codes = {level: code for code, level in enumerate(levels)}
            values[variable.name] = _Factor(levels, np.array([codes[label] for label in table[variable.name]]))
            continue
        numbers, rows = {name: table[name].astype(float) for name in variable.columns}, next(iter(table.rows.values()))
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


def _blocks(formula: Formula, factors: dict[str, _Factor]) -> list[_Block]:
    """Return the columns of each term.

    A factor drops its first level where the rest of its term is in the model already.
    """
    terms = [tuple(variable.name for variable in term) for term in formula.terms]
    lead = next((term for term in terms if set(term) <= set(factors)), () if formula.has_intercept else None)
    blocks: list[_Block] = []
    for term in sorted(
        {*terms, *[lead] * (lead is not None)}, key=lambda term: (term != lead, term in terms and terms.index(term))
    ):  # type: ignore[arg-type]
        assert term is not None
        own, earlier = set(term) & set(factors), [set(block.variables) for block in blocks]
        full = frozenset(
            name
            for name in own
            if not any((rest := set(term) - {name}) <= other and other - rest <= set(factors) for other in earlier)
        )
        ranges: list[Any] = [
            range(name not in full, len(factors[name].levels)) if name in own else [None] for name in term
        ]
        if (
            np.prod([float(len(one)) for one in ranges]) + sum(len(block.cells) for block in blocks)
            > _MOST_COEFFICIENTS
        ):
            raise InputError(
                f"With the term {':'.join(term)} the regression passes the limit of {_MOST_COEFFICIENTS} coefficients. "
                "Check that its columns are no text that should be numbers."
            )
        cells = list(itertools.product(*ranges))
        if term and term == lead:
            occurring = set(zip(*(factors[name].codes.tolist() for name in term), strict=True))
            cells = [cell for cell in cells if cell in occurring]
        blocks.append(_Block(term, full, cells))
    if not blocks:
        raise InputError("The regression has no coefficient; add a predictor or the intercept.")
    return blocks


def _columns(block: _Block, values: dict[str, Any], rows: int, sum_to_zero: bool = False) -> list[np.ndarray]:
    def column(name: str, level: int | None) -> np.ndarray:
        if level is None:
            return values[name]
        return 1.0 * (values[name].codes == level) - (values[name].codes == 0) * (
            sum_to_zero and name not in block.full
        )

    return [functools.reduce(np.multiply, map(column, block.variables, cell), np.ones(rows)) for cell in block.cells]


def _names(blocks: list[_Block], factors: dict[str, _Factor]) -> tuple[tuple[str, ...], tuple[str, ...], Aliases]:
    """Return the short names, the full names and the aliases of the coefficients.

    A level that its factor dropped stands for 0, since the other levels are differences from it.
    """
    cells = [(block, cell) for block in blocks for cell in block.cells]
    dropped = [
        (block, (0,)) for block in blocks if len(block.variables) == 1 and block.cells[0] == (1,) and not block.full
    ]

    def spelled(form: str) -> list[str]:
        def part(name: str, level: int | None) -> str:
            return name if level is None else form.format(name, factors[name].levels[level])

        return [":".join(map(part, block.variables, cell)) or "Intercept" for block, cell in cells + dropped]

    titles, short, joined = spelled("{0}[{1}]"), spelled("{1}"), spelled("{0}{1}")
    uses = Counter(name for spellings in zip(titles, short, joined, strict=True) for name in set(spellings))
    places = [*range(len(cells)), *[-1] * len(dropped)]
    names = [label if uses[label] == 1 else title for label, title in zip(short, titles, strict=True)]
    aliases = [
        (name, at)
        for spellings in (titles, short, joined)
        for name, at in zip(spellings, places, strict=True)
        if uses[name] == 1 or (name in titles and spellings is titles)
    ]
    aliases += [
        (name.replace(" ", ""), at) for at, name in enumerate(titles[: len(cells)]) if "(" in name and " " in name
    ]
    aliases += [("(Intercept)", 0)] * (not blocks[0].variables)
    return tuple(names[: len(cells)]), tuple(titles[: len(cells)]), tuple(aliases)


def _terms(blocks: list[_Block], values: dict[str, Any], cells: np.ndarray) -> tuple[Term, ...]:
    """Return the contrasts that test each term.

    Under interactions a term is averaged over the other factors' levels, so the names and order of levels do not
    matter.
    """
    ends = np.cumsum([len(block.cells) for block in blocks])
    factors, change = (
        [name for name, value in values.items() if isinstance(value, _Factor)],
        np.eye(ends[-1], ends[-1] + 1),
    )
    if any(len(block.variables) > 1 and set(block.variables) & set(factors) - block.full for block in blocks):
        # The change of coding does not depend on the covariates' values, so it is solved on well-scaled random ones.
        codes, rng = np.tile(cells, (2 * ends[-1], 1)), np.random.default_rng(0)
        probe: dict[str, Any] = {name: rng.normal(size=len(codes)) for name in values}
        probe |= {name: _Factor([], own) for name, own in zip(factors, codes.T, strict=True)}
        plain, summed = (
            np.transpose([x for block in blocks for x in _columns(block, probe, len(codes), kind)])
            for kind in (False, True)
        )
        found = np.linalg.lstsq(summed, plain)[0]
        change[:, :-1] = np.where(abs(found) > 1e-9, found, 0)
    terms: list[Term] = []
    tested = [
        (block, change[end - len(block.cells) : end])
        for block, end in zip(blocks, ends, strict=True)
        if block.variables
    ]
    for block, rows in tested:
        is_lead = block is blocks[0] and set(block.variables) <= set(factors)
        within = tuple(at for at, (other, _) in enumerate(tested) if set(other.variables) < set(block.variables))
        terms.append(Term(":".join(block.variables), rows[:-1] - rows[1:] if is_lead else rows, within))
    return tuple(terms)


def require_full_rank(layout: Layout, data: Sequence[np.ndarray], covariates: Sequence[np.ndarray]) -> None:
    """Raise an error that names the first column of [X y] which the earlier ones explain, if there is one."""
    rows, size = sum(map(len, data)), len(layout.names)
    if rows <= size:
        raise InputError(
            f"There are {rows} rows for {size} coefficients. Add rows, or remove terms: it takes at least {size + 1}."
        )

    def columns(step: int) -> np.ndarray:
        parts = zip(layout.means, covariates, data, strict=True)
        return np.vstack(
            [np.c_[np.tile(indicators, (len(y[::step]), 1)), x[::step], y[::step]] for indicators, x, y in parts]
        )

    means = layout.means.shape[1]
    # If a subset of the rows has full rank then the whole matrix has, so a subset is tried first.
    for step in dict.fromkeys([max(rows // (20 * size + 1000), 1), 1]):
        whole = columns(step)
        whole = whole / np.maximum(abs(whole).max(axis=0), 1e-300)
        centred = whole - whole[0] * (np.arange(size + 1) >= means) * (means > 0)
        triangle = np.linalg.qr(centred, mode="r")
        noise = np.maximum(
            3 * _COLLINEAR * np.linalg.norm(centred, axis=0), 16 * EPSILON * np.linalg.norm(whole, axis=0)
        )
        if not (is_lost := abs(np.diag(triangle)) <= noise).any():
            return
    lost = int(is_lost.argmax())
    if lost == size:
        raise InputError(
            "The predictors explain the response exactly, up to rounding (zero variance is left), so an integral "
            "diverges. Remove any that repeats it."
        )
    shares = abs(np.linalg.lstsq(whole[:, :lost], whole[:, lost])[0])
    others = ", ".join(name for name, share in zip(layout.titles, shares, strict=False) if share > 1e-6)
    hint = ", or pass intercept=False" * (others == "Intercept" and not layout.is_of_table)
    cause = (
        f"is collinear with {others}"
        if others
        else "is zero in every row, as for a combination of levels that never occurs"
    )
    raise InputError(
        f"The column {layout.titles[lost]} {cause}, so its coefficient has no value of its own. Remove a term{hint}."
    )
