"""A model's list of hypotheses, checked and cut into regions."""

import functools
import hashlib
import itertools
import string
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbf._constraints import regions
from jaxbf._constraints.parsing import WORDS, Meaning, Parsed, Source, parse
from jaxbf._errors import InputError

MOST_INEQUALITIES, MOST_PIECES, MOST_HYPOTHESES = 24, 200, 256
Aliases = tuple[tuple[str, Meaning], ...]


class Statement(NamedTuple):
    """One hypothesis: its independent equalities, and the disjoint pieces of its region within them.

    A hypothesis without inequalities has a single piece with no rows.
    """

    text: str
    equal: np.ndarray
    pieces: tuple[np.ndarray, ...]

    @property
    def is_ordered(self) -> bool:
        return len(self.pieces[0]) > 0

    def holds_at(self, point: Any) -> Any:
        """Return whether the hypothesis holds at the point, which is a NumPy or a JAX array."""
        xp = point.__array_namespace__()

        def values(rows: np.ndarray) -> Any:
            terms = rows * xp.append(point, 1.0)[None]
            return xp.where(abs(terms.sum(axis=1)) <= 1e-12 * abs(terms).sum(axis=1), 0, terms.sum(axis=1))

        # A complement also contains the boundaries between its own pieces.
        least = 0 if self.text == "complement" else np.finfo(float).tiny
        in_pieces = xp.array([(values(rows) >= least).all() for rows in self.pieces], bool)
        return (values(self.equal) == 0).all() & in_pieces.any()


class Statements(Sequence[Statement]):
    """A list of hypotheses. It compares and hashes by its rows and not its text, so equal lists share compiled code."""

    def __init__(self, statements: Iterable[Statement]) -> None:
        self.all, digest = tuple(statements), hashlib.sha256()
        for statement in self.all:
            for rows in (statement.equal, *statement.pieces):
                digest.update(f"{len(statement.pieces)} {rows.shape}".encode() + (rows + 0.0).tobytes())
        self.digest = digest.hexdigest()[:32]

    @classmethod
    def of_rows(cls, equalities: Sequence[np.ndarray]) -> "Statements":
        return cls(Statement("", rows, (rows[:0],)) for rows in equalities)

    @property
    def rows(self) -> np.ndarray:
        """The rows of all the equalities and inequalities."""
        return np.vstack([rows for one in self.all for rows in (one.equal, *one.pieces)])

    def __getitem__(self, index: Any) -> Any:
        return self.all[index]

    def __len__(self) -> int:
        return len(self.all)

    def __repr__(self) -> str:
        return f"Statements({self.digest})"

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Statements) and self.digest == other.digest

    @property
    def has_direction(self) -> bool:
        """Whether the hypotheses would change if every parameter changed its sign."""
        return self.is_ordered or any(one.equal[:, -1].any() for one in self)

    @functools.cached_property
    def share_a_boundary(self) -> bool:
        return regions.share_a_point(self.rows)

    @functools.cached_property
    def about_middles(self) -> "Statements | None":
        """The same hypotheses, measured from a point in the middle of each interval and on every other boundary.

        It is None if there is no such point. An inequality may also begin where an interval ends.
        """
        stated = [one for one in self.all if one.text != "complement"]
        intervals = [pair for one in stated for pair in regions.opposites(one.pieces[0])]
        ends = [end for pair in intervals for end in pair]
        others = [
            row for one in stated for row in one.pieces[0] if not any(regions.is_same_plane(row, end) for end in ends)
        ]
        middles = [np.append(low[:-1], (low[-1] - high[-1]) / 2) for low, high in intervals]
        point = np.vstack([*(one.equal for one in stated), *others, *middles])
        if not regions.share_a_point(point):
            return None

        def moved(rows: np.ndarray) -> np.ndarray:
            found = regions.restricted(rows, point)
            assert found is not None
            return np.c_[rows[:, :-1], found[0][:, -1]]

        return Statements(Statement(one.text, moved(one.equal), tuple(map(moved, one.pieces))) for one in self.all)

    @functools.cached_property
    def rank(self) -> int:
        """The number of independent constraints among all the hypotheses, with their constants."""
        rows = self.rows
        return len(regions.independent(np.c_[rows, np.zeros(len(rows))]))

    @property
    def is_ordered(self) -> bool:
        return any(statement.is_ordered for statement in self.all)

    def index_of(self, equal: np.ndarray, order: np.ndarray) -> int | None:
        """Return the index of the hypothesis that says the same as these equalities and inequalities, or None."""
        asked = Statement("", equal, (order,))
        whole = [(at, one) for at, one in enumerate(self.all) if len(one.pieces) == 1]
        return next((at for at, one in whole if _implies(one, asked) and _implies(asked, one)), None)

    def directions(self) -> tuple[int, int, int] | None:
        """Return the indices of three hypotheses that put one quantity below, at and above a value, or None."""
        for at, one in enumerate(self.all):
            if len(one.equal) == 1 and not one.is_ordered and self.is_ordered:
                below, above = (self.index_of(one.equal[:0], sign * one.equal) for sign in (-1, 1))
                if below is not None and above is not None:
                    return below, at, above
        return None

    def true_at(self, point: Any, applies: Any = True) -> Any:
        """Return the index of the narrowest hypothesis that holds at the point, or None if none holds.

        The one with most equalities wins, then one with inequalities, then one that is not a complement, then the
        first. For a JAX array the index is one too, with -1 in place of None.
        """
        xp, found = point.__array_namespace__(), -1
        ranks = [(len(s.equal), s.is_ordered, s.text != "complement", -at) for at, s in enumerate(self.all)]
        for *_, negated in sorted(ranks):
            found = xp.where(applies & self.all[-negated].holds_at(point), -negated, found)
        return found if xp is not np else int(found) if found >= 0 else None

    def true_ones(self, point: Any) -> Any:
        """Return a flag for each hypothesis that holds at the point, unless a narrower one holds too.

        A wider one claims that some difference exists, so it counts as false, as the unconstrained one does.
        """
        xp = point.__array_namespace__()
        holds = xp.stack([one.holds_at(point) for one in self.all])
        is_word = np.array([one.text in WORDS for one in self.all])
        stated = np.flatnonzero(~is_word & (holds if xp is np else True))
        within = ~is_word[:, None] & is_word[None]
        for narrow, wide in itertools.permutations(stated, 2):
            within[narrow, wide] = _implies(self.all[narrow], self.all[wide])
        return holds & ~(holds[:, None] & within).any(axis=0)


def as_lines(constraints: Any) -> tuple[str, ...] | None:
    """Return the constraints, given as one text or several, as a tuple of texts. None stays None."""
    if constraints is None:
        return None
    lines = (
        (constraints,) if isinstance(constraints, str) or not isinstance(constraints, Iterable) else tuple(constraints)
    )
    if isinstance(constraints, set | dict) or not all(isinstance(line, str) for line in lines):
        raise InputError(
            f'constraints must be a text or a list of texts, such as ["a > b", "a = b"], not {constraints!r}.'
        )
    return tuple(map(str, lines))


def group_aliases(names: Sequence[str]) -> Aliases:
    """Return other names for the groups: letters if they have no labels, and "mean" or the like for a lone group."""
    is_unnamed = list(names) == [str(at + 1) for at in range(len(names))]
    letters = zip(string.ascii_lowercase, range(len(names) * is_unnamed), strict=False)
    return *letters, *((name, 0) for name in ("mean", "mu", "difference", "d", "share", "p") if len(names) == 1)


def of_equalities(texts: Sequence[str], equalities: Sequence[np.ndarray]) -> Statements:
    """Return a hypothesis for each set of independent equalities, followed by the unconstrained hypothesis."""
    none = equalities[0][:0]
    return Statements(
        Statement(*own, (none,)) for own in zip([*texts, "unconstrained"], [*equalities, none], strict=True)
    )


def equal_neighbours(size: int) -> np.ndarray:
    return np.eye(size - 1, size + 1) - np.eye(size - 1, size + 1, 1)


@functools.lru_cache(maxsize=256)
def read_statements(lines: tuple[str, ...], names: tuple[str, ...], aliases: Aliases) -> Statements:
    """Parse and check the hypotheses, and cut them into regions.

    A single hypothesis gets a rival: the unconstrained one if it has equalities, and otherwise its complement.
    """
    parsed = [one for line in lines for one in parse(Source(line, names, dict(aliases)))]
    if all(one.text in WORDS for one in parsed):
        raise InputError('There is no constraint to test. Give one, such as "a > b", or omit the constraints.')
    if len(parsed) > MOST_HYPOTHESES:
        raise InputError(f"There are {len(parsed):,} hypotheses, above the limit of {MOST_HYPOTHESES}; test fewer.")
    if len(parsed) == 1:
        word = "unconstrained" if len(parsed[0].equal) else "complement"
        parsed.append(Parsed(word, parsed[0].equal[:0], parsed[0].order[:0]))
    for word in WORDS:
        if sum(one.text == word for one in parsed) > 1:
            raise InputError(f'The hypothesis "{word}" stands twice, which would double its prior weight. Keep one.')
    stated = list(map(_stated, parsed))
    _refuse_repeats([one for one in stated if one.text not in WORDS])
    for at, one in enumerate(parsed):
        if one.text == "complement":
            taken = [other.pieces[0] for other in stated if other.is_ordered and not len(other.equal)]
            if not (pieces := _limited(regions.outside(taken, one.order), "complement")):
                raise InputError(
                    "The complement is empty: the other hypotheses cover every possibility. Leave it out, "
                    'or write "unconstrained".'
                )
            stated[at] = stated[at]._replace(pieces=pieces)
    return Statements(stated)


def blocks_of(statement: Statement) -> np.ndarray | None:
    """Return a 0/1 matrix of which parameters are equal, or None unless each equality just equates two parameters."""
    if (pairs := regions.comparisons(statement.equal)) is None:
        return None
    size = statement.equal.shape[1] - 1
    return 1.0 * (regions.exceeds([*pairs, *(pair[::-1] for pair in pairs)], size) | np.eye(size, dtype=bool))


def forests_of(statement: Statement, pieces: Sequence[np.ndarray]) -> list[list[tuple[int, int]]]:
    """Cut pieces that only compare parameters into parts without cycles, each a list of (greater, smaller) pairs."""
    cut = _limited((part for piece in pieces for part in regions.forests(piece)), statement.text)
    return [regions.comparisons(part) or [] for part in cut]


def _limited(pieces: Iterator[np.ndarray], text: str) -> tuple[np.ndarray, ...]:
    if len(found := tuple(itertools.islice(pieces, MOST_PIECES + 1))) > MOST_PIECES:
        raise InputError(
            f'The hypothesis "{text}" falls into more than the limit of {MOST_PIECES} regions. Use fewer '
            'inequalities, or "unconstrained" in place of a complement.'
        )
    return found


def _stated(parsed: Parsed) -> Statement:
    found = regions.restricted(parsed.order, parsed.equal)
    rows = parsed.order if found is None else found[0][np.sort(np.unique(found[0] + 0.0, axis=0, return_index=True)[1])]
    # Redundant rows do not count towards the limit, unless there are too many rows to find them cheaply.
    if len(rows) <= 4 * MOST_INEQUALITIES and len(regions.independent(rows)) <= MOST_INEQUALITIES:
        if found is None or not regions.is_open(rows):
            raise InputError(
                f'The hypothesis "{parsed.text}" contradicts itself: no values meet all its constraints. Correct it, '
                f"or separate rivals with ;."
            )
        rows = regions.tidied(rows)
    if found is None or len(rows) > MOST_INEQUALITIES:
        raise InputError(
            f'The hypothesis "{parsed.text[:80]}" has {len(rows)} inequalities, above the limit of '
            f"{MOST_INEQUALITIES}. "
            "Use fewer, or compare averages such as (a + b)/2."
        )
    if not (parsed.text in WORDS or len(found[1]) or len(rows)):
        raise InputError(f'The hypothesis "{parsed.text}" always holds. Correct it, or write "unconstrained".')
    return Statement(parsed.text, found[1], (rows,))


def _refuse_repeats(statements: Sequence[Statement]) -> None:
    """Raise an error if two hypotheses are equivalent, since that hypothesis would get twice the prior weight."""
    shapes = {
        id(one): (len(one.equal), len(one.pieces[0]), abs(np.vstack([one.equal, *one.pieces])).any(axis=0).sum())
        for one in statements
    }
    for one, other in itertools.combinations(statements, 2):
        if shapes[id(one)] == shapes[id(other)] and _implies(one, other) and _implies(other, one):
            raise InputError(f'The hypotheses "{one.text}" and "{other.text}" say the same. Keep one of them.')


def _implies(one: Statement, other: Statement) -> bool:
    found = regions.restricted(np.vstack([other.equal, other.pieces[0]]), one.equal)
    if found is None or found[0][: len(other.equal)].any():
        return False
    return not any(regions.is_open(np.vstack([one.pieces[0], -row])) for row in found[0][len(other.equal) :])
