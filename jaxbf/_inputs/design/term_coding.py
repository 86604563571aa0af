"""The coding of a formula's terms: their columns, the names of their coefficients, and the contrasts that test them."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxbf._constraints.statements import Aliases
from jaxbf._errors import InputError
from jaxbf._formula import Formula
from jaxbf._protocol.mathematics import Term

MOST_COEFFICIENTS = 500


class Factor(NamedTuple):
    levels: list[str]
    codes: np.ndarray


class Block(NamedTuple):
    """The columns of one term.

    ``cells`` holds the levels of each column. ``omitted`` counts the cells that earlier terms have made redundant.
    """

    variables: tuple[str, ...]
    cells: list[tuple[int | None, ...]]
    omitted: int


class Coding(NamedTuple):
    """What the coefficients of one term of a table are measured from.

    Attributes:
        variables: The term's factors and covariates.
        columns: The indices of its coefficients.
        has_covariate: Whether the coefficients are slopes.
        origins: The value of each variable at which the term drops out, or None if it does so on average.
        baseline: The levels that the coefficients are differences from, if their names leave that open.
        is_additive: Whether one reference level is subtracted from all the coefficients, so that contrasts lose it.
        example: The name of an average that belongs to the term.
        is_interaction: Whether the coefficients are differences between cells of several variables.
    """

    variables: tuple[str, ...]
    columns: list[int]
    has_covariate: bool
    origins: dict[str, str] | None
    baseline: str
    is_additive: bool
    example: str
    is_interaction: bool


def term_blocks(formula: Formula, factors: dict[str, Factor]) -> list[Block]:
    """Return the columns of each term.

    A cell gets no column if the factors that are off their first level in it all belong to one earlier term with the
    same covariates, since that term already gives the cell a value of its own.
    """
    terms = [tuple(variable.name for variable in term) for term in formula.terms]
    lead = next((term for term in terms if set(term) <= set(factors)), () if formula.has_intercept else None)
    blocks: list[Block] = []
    for term in sorted(
        {*terms, *[lead] * (lead is not None)}, key=lambda term: (term != lead, term in terms and terms.index(term))
    ):  # type: ignore[arg-type]
        assert term is not None
        own = set(term) & set(factors)
        earlier = [set(one.variables) for one in blocks if set(one.variables) - set(factors) == set(term) - own]
        ranges: list[Any] = [
            range(any(own - {name} <= other for other in earlier), len(factors[name].levels)) if name in own else [None]
            for name in term
        ]
        if np.prod([float(len(one)) for one in ranges]) + sum(len(block.cells) for block in blocks) > MOST_COEFFICIENTS:
            raise InputError(
                f"With the term {':'.join(term)} the regression passes the limit of {MOST_COEFFICIENTS} coefficients. "
                "Check that its columns are no text that should be numbers."
            )
        cells = [
            cell
            for cell in itertools.product(*ranges)
            if not (own and any(set(itertools.compress(term, cell)) <= other for other in earlier))
        ]
        omitted = math.prod(len(factors[name].levels) for name in own) - len(cells)
        if term and term == lead:
            occurring = set(zip(*(factors[name].codes.tolist() for name in term), strict=True))
            cells = [cell for cell in cells if cell in occurring]
        blocks.append(Block(term, cells, omitted))
    if not blocks:
        raise InputError("The regression has no coefficient; add a predictor or the intercept.")
    return blocks


def block_columns(block: Block, values: dict[str, Any], rows: int, sum_to_zero: bool = False) -> list[np.ndarray]:
    def column(name: str, level: int | None) -> np.ndarray:
        if level is None:
            return values[name]
        codes = values[name].codes
        if sum_to_zero and block.omitted:
            return 1.0 * (codes == level) - (codes == 0) if level else np.ones(rows)
        return 1.0 * (codes == level)

    return [functools.reduce(np.multiply, map(column, block.variables, cell), np.ones(rows)) for cell in block.cells]


def coefficient_names(
    blocks: list[Block], factors: dict[str, Factor]
) -> tuple[tuple[str, ...], tuple[str, ...], Aliases]:
    """Return the short names, the full names and the aliases of the coefficients.

    A term's one omitted level stands for 0, since the others are differences from it. Its index is −1 − the term's.
    """
    cells = [(block, cell) for block in blocks for cell in block.cells]
    owners = [at for at, block in enumerate(blocks) if block.omitted == 1 and set(block.variables) <= set(factors)]
    dropped = [(blocks[at], (0,) * len(blocks[at].variables)) for at in owners]

    def spelled(form: str) -> list[str]:
        def part(name: str, level: int | None) -> str:
            return name if level is None else form.format(name, factors[name].levels[level])

        return [":".join(map(part, block.variables, cell)) or "Intercept" for block, cell in cells + dropped]

    titles, short, joined = spelled("{0}[{1}]"), spelled("{1}"), spelled("{0}{1}")
    uses = Counter(name for spellings in zip(titles, short, joined, strict=True) for name in set(spellings))
    places = [*range(len(cells)), *(-1 - at for at in owners)]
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


def term_codings(blocks: list[Block], values: dict[str, Any], factors: dict[str, Factor]) -> tuple[Coding, ...]:
    found, start = [], 0
    for block in blocks:
        own = {name: factors[name].levels for name in block.variables if name in factors}
        slopes = [values[name] for name in block.variables if name not in factors]
        origins = {name: f"{own[name][0]} (its first level)" if name in own else "0" for name in block.variables}
        is_centred = bool(slopes) and abs(np.mean(product := math.prod(slopes))) <= 1e-9 * np.mean(abs(product))
        # With two levels, a difference can only be from the other one.
        is_open = block.omitted and any(len(levels) > 2 for levels in own.values())
        example = ":".join(f"{name}[{own[name][0]}]" if name in own else name for name in block.variables)
        found.append(
            Coding(
                block.variables,
                list(range(start, start := start + len(block.cells))),
                bool(slopes),
                origins if not is_centred else {name: origins[name] for name in own} or None,
                ":".join(levels[0] for levels in own.values()) if is_open else "",
                block.omitted == 1,
                f"average({example})",
                len(block.variables) > 1 and block.omitted > 0,
            )
        )
    return tuple(found)


def term_contrasts(blocks: list[Block], values: dict[str, Any], cells: np.ndarray) -> tuple[Term, ...]:
    """Return the contrasts that test each term.

    Under interactions a term is averaged over the other factors' levels, so the names and order of levels do not
    matter.
    """
    ends = np.cumsum([len(block.cells) for block in blocks])
    factors, change = (
        [name for name, value in values.items() if isinstance(value, Factor)],
        np.eye(ends[-1], ends[-1] + 1),
    )
    if any(len(block.variables) > 1 and block.omitted for block in blocks):
        # The change of coding does not depend on the covariates' values, so it is solved on well-scaled random ones.
        codes, rng = np.tile(cells, (2 * len(blocks), 1)), np.random.default_rng(0)
        probe: dict[str, Any] = {name: rng.normal(size=len(codes)) for name in values}
        probe |= {name: Factor([], own) for name, own in zip(factors, codes.T, strict=True)}
        plain, summed = (
            np.transpose([x for block in blocks for x in block_columns(block, probe, len(codes), kind)])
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


# Means and slopes that are averaged over the other terms of a regression, as rows of weights on its coefficients.


def adjusted_means(
    blocks: list[Block], values: dict[str, Any], factors: dict[str, Factor]
) -> tuple[dict[str, np.ndarray], ...]:
    """Return a row for each level's mean, averaged over the covariates and equally over the other factors."""
    lead = blocks[0]
    if _lacks_cells(lead, factors):
        # A combination of levels that never occurs has no mean, so the means are those of the combinations that do.
        targets = [[dict(zip(lead.variables, cell, strict=True)) for cell in lead.cells]]
    else:
        targets = [[{name: level} for level in range(len(one.levels))] for name, one in factors.items()]
    uses = Counter(level for one in factors.values() for level in one.levels)

    def label(target: dict[str, Any]) -> str:
        levels = {name: factors[name].levels[code] for name, code in target.items()}
        # A bare number or a level that two factors share would not say which factor is meant.
        return ":".join(x if uses[x] == 1 and x[0].isalpha() else f"{name}[{x}]" for name, x in levels.items())

    row = _averaging(blocks, values, factors)
    return tuple({label(target): row(target) for target in levels} for levels in targets)


def average_aliases(blocks: list[Block], values: dict[str, Any], factors: dict[str, Factor]) -> Aliases:
    """Return the meaning of average(name) in a constraint, for each level, each cell of a term, and each slope."""
    if _lacks_cells(blocks[0], factors):
        return ()
    found: list[tuple[str, tuple[float, ...]]] = []
    seen: set[tuple[str, ...]] = set()
    for block in blocks:
        slopes = [name for name in block.variables if name not in factors]
        for term in (block.variables, *((name,) for name in block.variables)):
            if term in seen or len(own := [name for name in term if name in slopes]) > 1 or not term:
                continue
            seen.add(term)
            row = _averaging(blocks, values, factors, *own)
            levels: list[Any] = [enumerate(factors[name].levels) if name in factors else [(0, "")] for name in term]
            for cell in itertools.islice(itertools.product(*levels), MOST_COEFFICIENTS):
                parts = list(zip(term, cell, strict=True))
                weights = tuple(row({name: code for name, (code, _) in parts})[:-1].tolist())
                named = [(name, level) for name, (_, level) in parts]
                spellings = dict.fromkeys(_spelled(named, form) for form in ("{1}", "{0}[{1}]"))
                found += [(f"average({spelling})", weights) for spelling in spellings]
    uses = Counter(name for name, _ in found)
    return tuple(one for one in found if uses[one[0]] == 1)


def interaction_aliases(blocks: list[Block], factors: dict[str, Factor], averages: Aliases) -> Aliases:
    """Return the meaning of the names in a term that interacts: averages, which no coding of the levels changes.

    A level of the first factor, and a cell of several, stands for its mean. A level of a later factor stands for the
    difference from its first level.
    """
    means = {name.removeprefix("average(")[:-1]: np.array(row) for name, row in averages}
    found: dict[str, tuple[float, ...]] = {}
    for block in blocks:
        own = [name for name in block.variables if name in factors]
        is_within = any(set(block.variables) < set(other.variables) for other in blocks)
        if not block.variables or not (is_within or (len(block.variables) > 1 and block.omitted)):
            continue
        levels = [factors[name].levels if name in own else [""] for name in block.variables]
        cells = [list(zip(block.variables, cell, strict=True)) for cell in itertools.product(*levels)]
        if _spelled(cells[0], "{0}[{1}]") not in means:
            continue
        is_later_factor = len(block.variables) == 1 and block.omitted
        base = means[_spelled(cells[0], "{0}[{1}]")] * bool(is_later_factor)
        for cell in (cell for cell in cells if _spelled(cell, "{0}[{1}]") in means):
            forms = ["{0}[{1}]", "{0}{1}", *["{1}"] * (_spelled(cell, "{1}") in means)]
            row = tuple((means[_spelled(cell, "{0}[{1}]")] - base).tolist())
            found |= {_spelled(parts, form): row for form in forms for parts in (cell[::-1], cell)}
    return tuple(found.items())


def _spelled(parts: list[tuple[str, str]], form: str) -> str:
    return ":".join(form.format(name, level) if level else name for name, level in parts)


def _lacks_cells(lead: Block, factors: dict[str, Factor]) -> bool:
    sizes = [len(factors[name].levels) if name in factors else 0 for name in lead.variables]
    return len(lead.cells) < math.prod(sizes)


def _averaging(
    blocks: list[Block], values: dict[str, Any], factors: dict[str, Factor], slope: str | None = None
) -> Callable[[dict[str, Any]], np.ndarray]:
    """Return a function from some factors' levels to the row of the mean there, or of this covariate's slope.

    The row averages over the data's covariates, and equally over the levels of the other factors.
    """
    averages = [
        np.mean(math.prod(values[name] for name in block.variables if name not in factors and name != slope))
        if slope is None or slope in block.variables
        else 0.0
        for block in blocks
    ]

    def row(target: dict[str, Any]) -> np.ndarray:
        def share(name: str, level: int | None) -> float:
            if level is None:
                return 1.0
            return float(level == target[name]) if name in target else 1 / len(factors[name].levels)

        own = zip(blocks, averages, strict=True)
        return np.array(
            [*(x * math.prod(map(share, block.variables, cell)) for block, x in own for cell in block.cells), 0]
        )

    return row
