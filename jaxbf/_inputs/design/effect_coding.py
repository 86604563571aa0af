"""The columns of an analysis of variance: orthonormal contrasts for the factors, and the strata of the subjects."""

import functools
import hashlib
import itertools
import math
import re
import string
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from jaxbf._arguments import check_count
from jaxbf._errors import InputError
from jaxbf._protocol.mathematics import Term

# The limits of the JZS factor with a g for each term.
MOST_TERMS, MOST_COLUMNS, MOST_MODELS = 15, 64, 512


class Factor(NamedTuple):
    levels: list[str]
    codes: np.ndarray

    @property
    def labels(self) -> np.ndarray:
        return np.array(self.levels, object)[self.codes]


class ByDigest:
    """A dataclass of arrays that compares and hashes by those fields that select compiled code."""

    def _selecting(self) -> list[Any]:
        return [getattr(self, one.name) for one in fields(self) if one.compare]  # type: ignore[arg-type]

    @functools.cached_property
    def _digest(self) -> str:
        parts = [(x.shape, (x + 0.0).tobytes()) if isinstance(x, np.ndarray) else x for x in self._selecting()]
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._digest})"

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByDigest) and self._digest == other._digest


@dataclass(frozen=True, eq=False, repr=False)
class EffectCoding(ByDigest):
    """The fixed columns X of a design, and its random terms. The covariates are the last columns.

    Attributes:
        term, is_covariate, stratum: For each column, its term, its kind, and the stratum in which it is tested.
        projectors: For each stratum, the projection of a subject's cell means on it. The first is the subject's mean.
        random: For each stratum, the variance that its random term adds there at g = 1, or 0 if it has none.
        is_orthogonal: Whether each column lies wholly in its stratum.
    """

    term: np.ndarray
    is_covariate: np.ndarray
    stratum: np.ndarray
    projectors: np.ndarray
    random: np.ndarray
    is_orthogonal: bool = False

    @classmethod
    def without_subjects(cls, term: Any, is_covariate: Any) -> "EffectCoding":
        return cls(np.array(term), np.array(is_covariate), np.zeros(len(term), int), np.ones((1, 1, 1)), np.zeros(1))

    @property
    def owner(self) -> np.ndarray:
        """The index of each column's g."""
        return np.unique(np.where(self.is_covariate, self.term.max() + 1, self.term), return_inverse=True)[1]

    @property
    def ranks(self) -> np.ndarray:
        return np.round(np.einsum("scc->s", self.projectors))

    @property
    def blocks(self) -> list[np.ndarray]:
        """The sets of columns of [1, X] that have no cross products with the others."""
        strata = np.r_[0, self.stratum] * self.is_orthogonal
        return [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]


def contrasts(levels: int) -> np.ndarray:
    """Return Helmert's orthonormal contrasts, with a row for each level."""
    place, last = np.arange(levels)[:, None], np.arange(1, levels)
    return ((place < last) - last * (place == last)) / np.sqrt(last * (last + 1))


def crossed(columns: Sequence[np.ndarray], rows: int) -> np.ndarray:
    """Return the products of one column from each of these matrices, in every combination."""
    return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(rows, -1), columns, np.ones((rows, 1)))


def term_columns(factors: Collection[str], codes: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the columns of the crossing of some factors, for rows with these codes of each factor's levels."""
    rows = len(next(iter(codes.values()), [0]))
    return crossed([contrasts(codes[name].max() + 1)[codes[name]] for name in factors], rows)


def factor_columns(terms: Sequence[Sequence[str]], codes: Mapping[str, np.ndarray]) -> tuple[list[int], np.ndarray]:
    """Return the term of each column, and the columns, of those terms that hold no covariate."""
    found = {at: term_columns(own, codes) for at, own in enumerate(terms) if set(own) <= set(codes)}
    none = term_columns((), codes)[:, :0]
    return [at for at, own in found.items() for _ in own.T], np.hstack([none, *found.values()])


def terms_within(terms: Collection[Collection[str]]) -> list[tuple[int, ...]]:
    """Return, for each term, the indices of the terms that have only some of its variables."""
    return [tuple(at for at, other in enumerate(terms) if set(other) < set(own)) for own in terms]


def crossings(factors: Sequence[str]) -> list[tuple[str, ...]]:
    """Return every set of the factors, from the empty one to that of all."""
    return [own for size in range(len(factors) + 1) for own in itertools.combinations(factors, size)]


def strata_of(codes: Mapping[str, np.ndarray], slopes: Collection[frozenset[str]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``projectors`` and ``random`` of cells that cross these factors, with a random term for some sets."""
    columns = {frozenset(own): term_columns(own, codes) for own in crossings(list(codes))}
    lengths = {own: round(float(part[:, 0] @ part[:, 0])) for own, part in columns.items()}
    projectors = np.array([part @ part.T / lengths[own] for own, part in columns.items()])
    return projectors, np.array([1.0 * length * (own in slopes) for own, length in lengths.items()])


@functools.lru_cache(maxsize=16)
def within_subjects(cells: tuple[tuple[int, ...], ...]) -> tuple[EffectCoding, np.ndarray]:
    """Return the coding and the columns of all the terms of within-subject factors, given each one's code by cell."""
    codes = {str(at): np.array(own) for at, own in enumerate(cells)}
    terms = crossings(list(codes))
    term, columns = factor_columns(terms[1:], codes)
    strata = strata_of(codes, set(map(frozenset, terms[:-1])))
    return EffectCoding(np.array(term), np.zeros(len(term), bool), np.add(term, 1), *strata, True), columns


def models_of(within: Sequence[Sequence[int]]) -> np.ndarray:
    """Return the flags of the models that respect marginality, if they are not too many."""
    included = all_subsets(len(within))[subsets_of(within)]
    if len(included) > MOST_MODELS:
        raise InputError(
            f"The terms make {len(included):,} models, above the JZS factor's limit of {MOST_MODELS}; leave some out."
        )
    return included


def subsets_of(within: Sequence[Sequence[int]]) -> np.ndarray:
    """Return a flag for each of all the subsets of terms that holds an interaction only with the terms within it."""
    included, allowed = all_subsets(len(within)), np.ones(1 << len(within), bool)
    for at, parts in enumerate(within):
        allowed &= ~included[:, at] | included[:, list(parts)].all(axis=1)
    return allowed


def all_subsets(terms: int) -> np.ndarray:
    return np.arange(1 << terms)[:, None] >> np.arange(terms) & 1 == 1


def matched_models(included: np.ndarray, within: Sequence[Sequence[int]]) -> np.ndarray:
    """Return, for each term, flags for the models with it and for the same models without it, on axis 0.

    Models that hold a higher interaction of the term, or that lack a term within it, are in neither set.
    """
    found = []
    for at, parts in enumerate(within):
        higher = [other for other, own in enumerate(within) if at in own]
        is_matched = included[:, list(parts)].all(axis=1) & ~included[:, higher].any(axis=1)
        found.append([is_matched & included[:, at], is_matched & ~included[:, at]])
    return np.array(found).swapaxes(0, 1)


# The within-subject factors that the conditions of repeated measures cross, and the contrasts of their terms.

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
