"""The terms of a fitted model, read from the names that formulas give to coefficients, such as g[T.b]:x."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbf._protocol.mathematics import Term

_INTERCEPTS = "const", "Intercept", "(Intercept)"
_COLUMN = re.compile(r"(.+)\[(?:([TSHD])\.)?(.*)\]")


class _Part(NamedTuple):
    """One variable of a coefficient. ``coding`` is "T" for differences from a reference level, "S" for contrasts that
    sum to zero, "levels" for a column for each level, and "number" for a covariate or a basis of it.
    """

    variable: str
    column: str
    coding: str


def _parts(name: str, is_of_formula: bool) -> tuple[_Part, ...]:
    def part(text: str) -> _Part:
        found = _COLUMN.fullmatch(text)
        # A user's own names, such as beta[1] and beta[2], need not belong together.
        if not found or not (found[2] or is_of_formula):
            return _Part(text, "", "number")
        if found[2] or found[3].startswith("."):
            return _Part(found[1], found[3], "T" if found[2] == "T" else "S")
        is_basis = found[1].endswith(")") and not found[1].startswith("C(")
        return _Part(found[1], found[3], "number" if is_basis else "levels")

    return tuple(map(part, re.split(r":(?![^\[(]*[\])])", name)))


class FitTerms:
    """The coefficients of a fit, grouped by the variables that they belong to."""

    def __init__(self, names: Sequence[str], is_of_formula: bool) -> None:
        self.names, self.parts = names, [_parts(name, is_of_formula) for name in names]
        self.columns: dict[tuple[str, ...], list[int]] = {}
        for at, parts in enumerate(self.parts):
            self.columns.setdefault(tuple(part.variable for part in parts), []).append(at)

    def _wider(self, at: int) -> list[tuple[int, list[_Part]]]:
        """Return the coefficients of the interactions that hold this one, each with its further variables."""
        own = {part[:2] for part in self.parts[at]}
        return [
            (other, [part for part in parts if part[:2] not in own])
            for other, parts in enumerate(self.parts)
            if own < {part[:2] for part in parts}
        ]

    def held(self, at: int, codings: tuple[str, ...] = ("T", "number")) -> str:
        """Return where a coefficient holds, as in "time is at its reference level", or "" if it holds everywhere."""
        places = {
            part.variable: "0" if part.coding == "number" else "at its reference level"
            for _, more in self._wider(at)
            for part in more
            if part.coding in codings
        }
        return " and ".join(f"{variable} is {place}" for variable, place in places.items())

    def is_adjusted(self, at: int, row: np.ndarray) -> bool:
        """Return whether a constraint uses an interaction that holds this coefficient."""
        return any(row[other] for other, _ in self._wider(at))

    def average(self, at: int) -> np.ndarray:
        """Return the row of a coefficient averaged over the levels of the factors that it interacts with."""
        row = np.eye(1, len(self.names) + 1, at)[0]
        for other, more in self._wider(at):
            if all(part.coding == "T" for part in more):
                row[other] = math.prod(1 / (1 + len(self._levels(part.variable))) for part in more)
        return row

    def _levels(self, variable: str) -> set[str]:
        return {
            part.column for parts in self.parts for part in parts if (part.variable, part.coding) == (variable, "T")
        }

    def terms(self) -> list[Term]:
        """Return the terms. A factor is tested as a whole, and on average over the factors that it interacts with."""
        found = []
        for variables, columns in self.columns.items():
            rows = np.array(list(map(self.average, columns)))
            # A column for each level takes the place of the intercept, so the question is whether they differ.
            if len(rows) > 1 and all(part.coding == "levels" for part in self.parts[columns[0]]):
                rows = rows[1:] - rows[0]
            within = tuple(at for at, other in enumerate(self.columns) if set(other) < set(variables))
            name = self.names[columns[0]] if len(columns) == 1 else ":".join(variables)
            found.append(Term(name, rows, within, variables[-1] in _INTERCEPTS))
        return found
