"""Spans of consecutive replicates of one cell, their results (pieces), and the assembly of those into a study."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxbf._studies.results.summary_sums import TALLIES

Arrays = dict[str, np.ndarray]


class Span(NamedTuple):
    cell: int
    start: int
    stop: int


class Piece(NamedTuple):
    """The results for one span.

    ``arrays`` has some of the `TALLIES` and, unless the study is summary-only, a row for each replicate.
    """

    span: Span
    arrays: Arrays


def joined(parts: Sequence[Arrays]) -> Arrays:
    """Return the arrays of consecutive pieces as those of one piece, with the tallies added and the rows joined."""
    if len(parts) == 1:
        return parts[0]
    return {
        name: (np.add.reduce if name in TALLIES else np.concatenate)([part[name] for part in parts if name in part])
        for name in dict.fromkeys(name for part in parts for name in part)
    }


def gaps(done: Sequence[Span], cells: int, replicates: int) -> Iterator[Span]:
    """Yield the spans that remain to be computed. Those in ``done`` must not overlap."""
    by_cell = {cell: list(own) for cell, own in itertools.groupby(sorted(done), lambda span: span.cell)}
    for cell in range(cells):
        cursor = 0
        for span in [*by_cell.get(cell, ()), Span(cell, replicates, replicates)]:
            if cursor < span.start:
                yield Span(cell, cursor, span.start)
            cursor = span.stop


class Results:
    """The arrays of each cell, which pieces fill in any order."""

    def __init__(self, cells: int, replicates: int) -> None:
        self.replicates = replicates
        self.arrays: list[Arrays] = [{} for _ in range(cells)]

    def add(self, piece: Piece) -> None:
        cell, start, stop = piece.span
        arrays = self.arrays[cell]
        for name, part in piece.arrays.items():
            if name not in arrays:
                arrays[name] = np.zeros(
                    part.shape if name in TALLIES else (self.replicates, *part.shape[1:]), part.dtype
                )
            if name in TALLIES:
                arrays[name] += part
            else:
                arrays[name][start:stop] = part
