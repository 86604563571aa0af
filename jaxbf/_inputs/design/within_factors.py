"""The within-subject factors that the conditions of repeated measures cross, and the contrasts of their terms."""

import itertools
import math
import re
import string
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxbf._arguments import check_count
from jaxbf._errors import InputError
from jaxbf._inputs.design.effect_coding import Factor, crossed, crossings, terms_within
from jaxbf._protocol.mathematics import Term

# Each factor's name and its levels. There are no levels if the conditions' labels are to show them.
Factors = tuple[tuple[str, tuple[str, ...]], ...]


def as_factors(given: Any, option: str = "factors") -> Factors | None:
    """Return the factors from their names, or from a mapping of names to levels or to numbers of levels."""
    if given is None:
        return None
    if not isinstance(given, Mapping | list | tuple) or not given:
        raise InputError(f'{option} is {given!r}; give each one\'s levels or their number, as in {{"side": 2}}.')
    found = []
    for entry in given.items() if isinstance(given, Mapping) else given:
        name, levels = (entry, ()) if isinstance(entry, str) else entry
        if not isinstance(levels, list | tuple):
            levels = [f"{name}{at + 1}" for at in range(check_count(levels, f"The number of levels of {name}", 2, 500))]
        if len(levels) == 1 or len(set(map(str, levels))) < len(levels):
            raise InputError(f"The factor {name} needs two levels or more, each with a name of its own.")
        found.append((str(name), tuple(map(str, levels))))
    return tuple(found)


def condition_names(factors: Factors | None, names: tuple[str, ...]) -> tuple[str, ...]:
    """Return the names of the conditions. Unnamed ones take the combinations of the factors' levels."""
    cells = tuple(map(":".join, itertools.product(*(levels for _, levels in factors or ()))))
    return cells if factors and names == tuple(str(at + 1) for at in range(len(cells))) else names


def crossed_factors(factors: Factors, names: Sequence[str], remedy: str) -> dict[str, Factor]:
    """Return each factor's level in each condition. The conditions must hold each combination once."""
    cells = _levels_by_condition(factors, names)
    if len(cells) != len(names) or not _is_complete(cells):
        raise InputError(
            f"The {len(names)} conditions ({', '.join(names[:8])}) do not hold each combination of "
            f"{' and '.join(name for name, _ in factors)} once, with two levels or more for each. {remedy}"
        )
    return {
        name: Factor(levels := list(dict.fromkeys(labels)), np.array(list(map(levels.index, labels))))
        for (name, _), labels in zip(factors, zip(*cells, strict=True), strict=True)
    }


def _factors_of(factors: Factors | None, names: Sequence[str]) -> dict[str, Factor]:
    """Return the given factors, or those that the names show. Conditions that cross nothing are one factor, ""."""
    cells = [tuple(name.split(":")) for name in names]
    if factors is None and _is_complete(cells) and 1 < len(cells[0]) <= len(string.ascii_uppercase):
        factors = tuple((letter, ()) for letter in string.ascii_uppercase[: len(cells[0])])
    found = crossed_factors(factors, names, "Check the factors, or write constraints.") if factors else {}
    return found if len(found) > 1 else {next(iter(found), ""): Factor(list(names), np.arange(len(names)))}


def factorial_terms(factors: Factors | None, names: Sequence[str]) -> list[Term]:
    """Return every main effect and interaction, or nothing if the conditions cross fewer than two factors."""
    contrasts = {}
    for name, factor in _factors_of(factors, names).items():
        indicators = 1.0 * (factor.labels[:, None] == sorted(factor.levels))
        contrasts[name] = indicators[:, 1:] - indicators[:, :1]
    terms = crossings(list(contrasts))[1:] if len(contrasts) > 1 else []
    return [
        Term(":".join(own), np.pad(crossed([contrasts[name] for name in own], len(names)).T, ((0, 0), (0, 1))), within)
        for own, within in zip(terms, terms_within(terms), strict=True)
    ]


def condition_codes(
    factors: Factors | None, names: Sequence[str]
) -> tuple[dict[str, list[str]], dict[str, np.ndarray]]:
    """Return each factor's levels, and its code in each condition."""
    found = _factors_of(factors, names)
    return {name: one.levels for name, one in found.items()}, {name: one.codes for name, one in found.items()}


def level_contrasts(factors: Factors | None, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Return each difference of two levels of a factor, averaged over the other factors, and differences of those."""
    gaps = [
        {f"{b} − {a}": 1.0 * (one.labels == b) - (one.labels == a) for a, b in itertools.combinations(one.levels, 2)}
        for one in _factors_of(factors, names).values()
    ]
    found = {name: 2 * row / abs(row).sum() for own in gaps for name, row in own.items()}
    for first, second in itertools.combinations(gaps, 2):
        for (one, row), (other, by) in itertools.product(first.items(), second.items()):
            found[f"({one}) × ({other})"] = 4 * row * by / abs(row * by).sum()
    return {name: np.append(row, 0.0) for name, row in found.items()}


def _levels_by_condition(factors: Factors, names: Sequence[str]) -> list[tuple[str, ...]]:
    """Return each condition's level of each factor. The order of the conditions counts only if their names do not."""
    in_order = list(itertools.product(*(levels for _, levels in factors)))
    spaced = [f" {' '.join(_parts(name))} " for name in names]
    named = [[[x for x in own if f" {' '.join(_parts(x))} " in name] for _, own in factors] for name in spaced]
    if all(len(own) == 1 for found in named for own in found):
        return [tuple(own[0] for own in found) for found in named]
    if {name.count(":") + 1 for name in names} == {len(factors)}:
        shown, is_labelled = [tuple(name.split(":")) for name in names], True
    else:
        varying = [own for own in zip(*map(_parts, names), strict=False) if len(set(own)) > 1]
        shown, is_labelled = list(zip(*varying, strict=True)), False
    if len(factors) < 2 or len(shown) != len(names) or len(shown[0]) != len(factors) or not _is_complete(shown):
        return shown if is_labelled else in_order
    # The names cross factors of their own, which must be matched with the given ones.
    parts = list(zip(*shown, strict=True))
    fits = [
        order
        for order in itertools.permutations(parts)
        if all(len(set(own)) == len(levels) or not levels for own, (_, levels) in zip(order, factors, strict=True))
    ]
    is_in_order = _pattern(shown) == _pattern(in_order)
    if len(fits) == 1 or (fits and fits[0] == tuple(parts) and (is_labelled or is_in_order)):
        return list(zip(*fits[0], strict=True))
    raise InputError(
        f"The names {', '.join(names[:4])} show the levels of the factors, but not which factor is which, and the last "
        "does not vary fastest. In factors= list each factor's levels as the names spell them."
    )


def _parts(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _pattern(cells: Sequence[tuple[str, ...]]) -> list[list[int]]:
    return [list(map(own.index, own)) for own in zip(*cells, strict=True)]


def _is_complete(cells: list[tuple[str, ...]]) -> bool:
    if len({len(cell) for cell in cells}) > 1:
        return False
    counts = [len(set(own)) for own in zip(*cells, strict=True)]
    return min(counts) > 1 and len(set(cells)) == len(cells) == math.prod(counts)
