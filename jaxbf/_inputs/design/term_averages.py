"""Means and slopes that are averaged over the other terms of a regression, as rows of weights on its coefficients."""

import itertools
import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxbf._constraints.statements import Aliases
from jaxbf._inputs.design.term_coding import MOST_COEFFICIENTS, Block, Factor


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
