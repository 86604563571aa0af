"""The coding of a formula's terms: their columns, the names of their coefficients, and the contrasts that test them."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbf._constraints.statements import Aliases
from jaxbf._errors import InputError
from jaxbf._formula import Formula
from jaxbf._inputs.design.effect_coding import Factor, terms_within
from jaxbf._protocol.mathematics import Term

MOST_COEFFICIENTS = 500
# These spell a factor's level, as in dose[low], low and doselow.
FULL, _SHORT, _JOINED = "{0}[{1}]", "{1}", "{0}{1}"

# The level of each of some factors.
Cell = dict[str, str]


class Block(NamedTuple):
    """The columns of one term.

    Attributes:
        variables: The term's factors and covariates.
        levels: The levels of each of its factors.
        cells: The levels of each column.
        columns: The indices of its coefficients.
        omitted: The number of cells that earlier terms have made redundant.
        is_centred: Whether its covariates drop out on average.
    """

    variables: tuple[str, ...]
    levels: dict[str, list[str]]
    cells: list[Cell]
    columns: range
    omitted: int
    is_centred: bool

    @property
    def covariates(self) -> list[str]:
        return [name for name in self.variables if name not in self.levels]

    @property
    def first_cell(self) -> Cell:
        return {name: own[0] for name, own in self.levels.items()}

    @property
    def is_interaction(self) -> bool:
        """Whether the coefficients are differences between cells of several variables."""
        return len(self.variables) > 1 and self.omitted > 0

    def is_within(self, other: "Block") -> bool:
        return set(self.variables) < set(other.variables)


def _every_cell(levels: dict[str, list[str]]) -> Iterator[Cell]:
    return (dict(zip(levels, own, strict=True)) for own in itertools.product(*levels.values()))


def spelled(variables: Sequence[str], cell: Cell, form: str) -> str:
    return ":".join(form.format(name, cell[name]) if name in cell else name for name in variables)


def term_blocks(formula: Formula, values: dict[str, Any], factors: dict[str, Factor]) -> list[Block]:
    """Return the columns of each term.

    A cell gets no column if the factors that are off their first level in it all belong to one earlier term with the
    same covariates, since that term already gives the cell a value of its own.
    """
    terms = [tuple(variable.name for variable in term) for term in formula.terms]
    lead = next((term for term in terms if set(term) <= set(factors)), () if formula.has_intercept else None)
    blocks, start = list[Block](), 0
    for term in dict.fromkeys(terms if lead is None else [lead, *terms]):
        levels = {name: factors[name].levels for name in term if name in factors}
        earlier = [set(one.levels) for one in blocks if levels and set(one.covariates) == set(term) - set(levels)]
        kept = {name: own[any(set(levels) - {name} <= other for other in earlier) :] for name, own in levels.items()}
        if start + math.prod(map(len, kept.values())) > MOST_COEFFICIENTS:
            raise InputError(
                f"With the term {':'.join(term)} the regression passes the limit of {MOST_COEFFICIENTS} coefficients. "
                "Check that its columns are no text that should be numbers."
            )
        cells = [
            cell
            for cell in _every_cell(kept)
            if not any({name for name in cell if cell[name] != levels[name][0]} <= other for other in earlier)
        ]
        omitted = math.prod(map(len, levels.values())) - len(cells)
        if term and term == lead:
            occurring = set(zip(*(factors[name].labels for name in term), strict=True))
            cells = [cell for cell in cells if tuple(cell.values()) in occurring]
        product = math.prod(values[name] for name in term if name not in factors)
        is_centred = abs(np.mean(product)) <= 1e-9 * np.mean(abs(product))
        blocks.append(Block(term, levels, cells, range(start, start := start + len(cells)), omitted, is_centred))
    if not blocks:
        raise InputError("The regression has no coefficient; add a predictor or the intercept.")
    return blocks


def coded_columns(blocks: list[Block], values: dict[str, Any], rows: int, sum_to_zero: bool = False) -> np.ndarray:
    def part(block: Block, cell: Cell, name: str) -> np.ndarray:
        if name not in cell:
            return values[name]
        codes, level = values[name].codes, block.levels[name].index(cell[name])
        if sum_to_zero and block.omitted:
            return 1.0 * (codes == level) - (codes == 0) if level else np.ones(rows)
        return 1.0 * (codes == level)

    parts = ([part(block, cell, name) for name in block.variables] for block in blocks for cell in block.cells)
    return np.column_stack([functools.reduce(np.multiply, own, np.ones(rows)) for own in parts])


def coefficient_names(blocks: list[Block]) -> tuple[tuple[str, ...], tuple[str, ...], Aliases]:
    """Return the short names, the full names and the aliases of the coefficients.

    A term's one omitted level stands for 0, since the others are differences from it. Its index is −1 − the term's.
    """
    cells = {at: (block, cell) for block in blocks for at, cell in zip(block.columns, block.cells, strict=True)}
    size = len(cells)
    for at, block in enumerate(blocks):
        if block.omitted == 1 and not block.covariates:
            cells[-1 - at] = block, block.first_cell
    titles, short, joined = (
        [spelled(block.variables, cell, form) or "Intercept" for block, cell in cells.values()]
        for form in (FULL, _SHORT, _JOINED)
    )
    uses = Counter(name for spellings in zip(titles, short, joined, strict=True) for name in set(spellings))
    names = [label if uses[label] == 1 else title for label, title in zip(short, titles, strict=True)]
    aliases = list(zip(titles, cells, strict=True))
    aliases += [(name, at) for name, at in zip(short + joined, 2 * list(cells), strict=True) if uses[name] == 1]
    aliases += [(name.replace(" ", ""), at) for at, name in enumerate(titles[:size]) if "(" in name and " " in name]
    aliases += [("(Intercept)", 0)] * (not blocks[0].variables)
    return tuple(names[:size]), tuple(titles[:size]), tuple(aliases)


def term_contrasts(blocks: list[Block], values: dict[str, Any], groups: dict[str, Factor]) -> tuple[Term, ...]:
    """Return the contrasts that test each term. ``groups`` has each factor's level in each group.

    Under interactions a term is averaged over the other factors' levels, so the names and order of levels do not
    matter.
    """
    change = np.eye(size := blocks[-1].columns.stop, size + 1)
    if any(block.is_interaction for block in blocks):
        # The change of coding does not depend on the covariates' values, so it is solved on well-scaled random ones.
        tiled = {name: one._replace(codes=np.tile(one.codes, 2 * len(blocks))) for name, one in groups.items()}
        rows, rng = len(next(iter(tiled.values())).codes), np.random.default_rng(0)
        probe = {name: rng.normal(size=rows) for name in values} | tiled
        found = np.linalg.lstsq(coded_columns(blocks, probe, rows, True), coded_columns(blocks, probe, rows))[0]
        change[:, :-1] = np.where(abs(found) > 1e-9, found, 0)
    tested, terms = [block for block in blocks if block.variables], []
    for block, within in zip(tested, terms_within([block.variables for block in tested]), strict=True):
        own, is_lead = change[block.columns], block is blocks[0] and not block.covariates
        terms.append(Term(":".join(block.variables), own[:-1] - own[1:] if is_lead else own, within))
    return tuple(terms)


# Means and slopes that are averaged over the other terms of a regression, as rows of weights on its coefficients.


def adjusted_means(
    blocks: list[Block], values: dict[str, Any], factors: dict[str, Factor]
) -> tuple[dict[str, np.ndarray], ...]:
    """Return a row for each level's mean, averaged over the covariates and equally over the other factors."""
    if _lacks_cells(blocks[0]):
        # A combination of levels that never occurs has no mean, so the means are those of the combinations that do.
        targets = [blocks[0].cells]
    else:
        targets = [[{name: level} for level in one.levels] for name, one in factors.items()]
    uses = Counter(level for one in factors.values() for level in one.levels)

    def label(target: Cell) -> str:
        # A bare number or a level that two factors share would not say which factor is meant.
        return ":".join(x if uses[x] == 1 and x[0].isalpha() else f"{name}[{x}]" for name, x in target.items())

    row = _averaging(blocks, values)
    return tuple({label(target): np.append(row(target), 0) for target in levels} for levels in targets)


def average_aliases(blocks: list[Block], values: dict[str, Any]) -> Aliases:
    """Return the meaning of average(name) in a constraint, and that of the names in a term that interacts.

    Those are averages too, which no coding of the levels changes. A level of the first factor, and a cell of several,
    stands for its mean. A level of a later factor stands for the difference from its first level.
    """
    means = _averages(blocks, values)
    found = {f"average({name})": row for name, row in means.items()}
    for block in blocks:
        term, first = block.variables, spelled(block.variables, block.first_cell, FULL)
        if first not in means or not (block.is_interaction or any(map(block.is_within, blocks))):
            continue
        is_later_factor = len(term) == 1 and block.omitted > 0
        for cell in (cell for cell in _every_cell(block.levels) if spelled(term, cell, FULL) in means):
            forms = [FULL, _JOINED, *[_SHORT] * (spelled(term, cell, _SHORT) in means)]
            row = means[spelled(term, cell, FULL)] - means[first] * is_later_factor
            found |= {spelled(order, cell, form): row for form in forms for order in (term[::-1], term)}
    return tuple((name, tuple(row.tolist())) for name, row in found.items())


def _averages(blocks: list[Block], values: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return the average of each level, each cell of a term, and each slope, under the names that leave no doubt."""
    if _lacks_cells(blocks[0]):
        return {}
    terms = {term: one for one in blocks for term in (one.variables, *((name,) for name in one.variables)) if term}
    found: list[tuple[str, np.ndarray]] = []
    for term, block in terms.items():
        levels = {name: block.levels[name] for name in term if name in block.levels}
        if len(slopes := set(term) - set(levels)) <= 1:
            row = _averaging(blocks, values, *slopes)
            for cell in itertools.islice(_every_cell(levels), MOST_COEFFICIENTS):
                found += dict.fromkeys((spelled(term, cell, form) for form in (_SHORT, FULL)), row(cell)).items()
    uses = Counter(name for name, _ in found)
    return {name: weights for name, weights in found if uses[name] == 1}


def _lacks_cells(lead: Block) -> bool:
    return len(lead.cells) < math.prod(map(len, lead.levels.values()))


def _averaging(blocks: list[Block], values: dict[str, Any], slope: str | None = None) -> Callable[[Cell], np.ndarray]:
    """Return a function from some factors' levels to the weights of the mean there, or of this covariate's slope.

    The weights average over the data's covariates, and equally over the levels of the other factors.
    """
    averages = [
        np.mean(math.prod(values[name] for name in block.covariates if name != slope))
        if slope is None or slope in block.variables
        else 0.0
        for block in blocks
    ]

    def row(target: Cell) -> np.ndarray:
        def share(name: str, level: str) -> float:
            return float(level == target[name]) if name in target else 1 / len(values[name].levels)

        own = zip(blocks, averages, strict=True)
        return np.array([x * math.prod(map(share, cell, cell.values())) for block, x in own for cell in block.cells])

    return row
