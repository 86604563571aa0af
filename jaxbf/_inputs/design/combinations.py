"""The combinations of a regression's coefficients that hypotheses name, and what they mean under an interaction."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxbf._constraints.parsing import Source, parse
from jaxbf._constraints.statements import Statements
from jaxbf._errors import InputError
from jaxbf._inputs.design.design_matrix import Layout
from jaxbf._inputs.design.term_coding import FULL, Block, spelled
from jaxbf._observations import Rows

# The combinations of a regression's coefficients that people report: adjusted means, their contrasts and slopes.

# With more levels than this, each is contrasted with the first alone.
_FEW_LEVELS = 4
# Standard deviations that differ by this factor spoil a comparison of slopes.
_UNLIKE = 3.0


class Combinations(NamedTuple):
    """Rows (a, 0) for combinations a·β of the coefficients, each under its name."""

    means: dict[str, np.ndarray]
    contrasts: dict[str, np.ndarray]
    slopes: dict[str, np.ndarray]


def reported_combinations(layout: Layout, data: Sequence[Rows]) -> Combinations:
    """Return each factor's means at the covariates' averages, the differences between them, and the slopes."""
    count, unit = layout.means.shape[1], np.eye(len(layout.names), len(layout.names) + 1)
    factors = layout.adjusted_means
    if not layout.is_of_table and len(layout.means) > 1:
        average = np.vstack([rows.X for rows in data]).mean(axis=0)
        each = layout.means @ unit[:count] + average @ unit[count:]
        factors = (dict(zip((layout.with_intercept or layout).names, each, strict=False)),)
    word = "adjusted mean" if layout.slopes or len(factors) > 1 else "mean"
    means = {f"{word} of {level}": row for levels in factors for level, row in levels.items()}
    contrasts = {
        f"{one} − {other}": levels[one] - levels[other]
        for levels in factors
        for other, one in itertools.combinations(levels, 2)
        if len(levels) <= _FEW_LEVELS or other == next(iter(levels))
    }
    return Combinations(means, contrasts, {_slope_name(layout, at): unit[at] for at in layout.slopes})


def _slope_name(layout: Layout, at: int) -> str:
    """Return a slope's name. Under an interaction the slope holds only where the other variables' columns are 0."""
    own = set(layout.titles[at].split(":"))
    others = [x for title in layout.titles if own < set(parts := title.split(":")) for x in parts if x not in own]
    places = dict.fromkeys(f"the first level of {x.partition('[')[0]}" if "[" in x else f"{x} = 0" for x in others)
    return f"slope of {layout.titles[at]}" + f" at {' and '.join(places)}" * bool(places)


def _spreads(layout: Layout, data: Sequence[Rows]) -> np.ndarray:
    """Return the standard deviation of the column of each slope."""
    x = np.vstack([rows.X for rows in data])[:, np.array(layout.slopes, int) - layout.means.shape[1]]
    size = np.maximum(abs(x).max(axis=0), 1e-300)
    return size * (x / size).std(axis=0, ddof=1)


def quotable_combinations(layout: Layout, data: Sequence[Rows]) -> dict[str, np.ndarray]:
    """Return the contrasts and the slopes, and what stands for a term that has neither: an average or a coefficient."""
    _, contrasts, slopes = reported_combinations(layout, data)
    unit, meanings = np.eye(len(layout.names), len(layout.names) + 1), dict(layout.aliases)
    found = contrasts | slopes
    for term in layout.terms:
        if isinstance(average := meanings.get(term.name), tuple):
            found[f"average slope of {term.name}"] = np.append(average, 0.0)
    own = [at for at, title in enumerate(layout.titles) if at not in layout.slopes and (":" in title or not found)]
    return found | {layout.titles[at]: unit[at] for at in own}


def unlike_scales(layout: Layout, statements: Statements, data: Sequence[Rows]) -> list[str]:
    """Return a warning if a constraint compares the slopes of predictors whose spreads are far apart."""
    spreads, places = _spreads(layout, data), np.array(layout.slopes, int)
    for statement in statements:
        for row in np.vstack([statement.equal, *statement.pieces]):
            (used,) = np.nonzero((row[places] != 0) & (spreads > 0))
            # A user who multiplies each slope by its predictor's spread has already made them comparable.
            sizes = spreads[used] / abs(row[places[used]])
            if len(used) > 1 and min(sizes.max() / sizes.min(), spreads[used].max() / spreads[used].min()) > _UNLIKE:
                one, other = (used[at] for at in (sizes.argmax(), sizes.argmin()))
                names = [layout.titles[places[at]] for at in (one, other)]
                return [
                    f'The hypothesis "{statement.text}" compares the slopes of {names[0]} and {names[1]}, which are on '
                    f"unlike scales (SD {spreads[one]:.3g} and {spreads[other]:.3g}), so the result depends on their "
                    "units. To compare their importance, standardise them, as with scale(x) in a formula."
                ]
    return []


# Hypotheses whose meaning depends on which level of a factor comes first, or on where a covariate is 0.


def reference_warnings(layout: Layout, lines: Sequence[str]) -> list[str]:
    """Return a warning for each way in which the hypotheses rest on a first level, or on a covariate's zero."""
    size, terms = len(layout.names), len(layout.codings)
    # The text is read again with a column for each term's reference level, since "low > 0" and "low > placebo" give
    # the same row, and only the first depends on the coding. The averages, which never do, share one more column.
    aliases = {
        name: size + terms if isinstance(at, tuple) else at if at >= 0 else size - 1 - at for name, at in layout.aliases
    }
    averaged = {name for name, at in layout.aliases if isinstance(at, tuple)}
    own = (f"\0{name}" if name in averaged else name for name in layout.names)
    names = (*own, *(f"\0{at}" for at in range(terms + 1)))
    found: dict[str, str] = {}
    for one in (one for line in lines for one in parse(Source(line, names, aliases))):
        for row in np.vstack([one.equal, one.order]):
            for fault in _faults(layout.codings, row[:size], row[size : size + terms], one.equal[:, :size]):
                found.setdefault(fault, one.text)
    return [f'The hypothesis "{text}" {fault}' for fault, text in found.items()]


def require_plain_cells(layout: Layout, lines: Sequence[str]) -> None:
    """Raise an error if a cell such as low:south is set against a number. It could mean a mean or an interaction."""
    orders = {len(one.variables) for one in layout.codings if one.is_interaction}
    redefined = {
        name
        for name, at in layout.aliases
        if isinstance(at, tuple) and name.count(":") + 1 in orders and not name.startswith("average(")
    }
    # The text is read again with one more column, which adds up the weights of the cells.
    aliases = {name: (*at, float(name in redefined)) if isinstance(at, tuple) else at for name, at in layout.aliases}
    names = (*layout.names, "\0")
    for one in (one for line in lines if redefined for one in parse(Source(line, names, aliases))):
        if (abs(np.vstack([one.equal, one.order])[:, -2]) > 1e-12).any():
            raise InputError(
                f'In the hypothesis "{one.text}", a name with a colon could be a mean or a slope at that level, or the '
                "coefficient of the interaction. Compare it with another, as in a:x > b:x, or write average(a:x) for "
                "the mean or the slope."
            )


def terms_at_zero(codings: Sequence[Block]) -> list[str]:
    """Return a sentence for each term that is tested only where a covariate that it interacts with is 0."""
    found = []
    for term in (one for one in codings if one.variables):
        zeros = [name for name, at in _held(term, filter(term.is_within, codings)).items() if at == "0"]
        if zeros:
            found.append(f"The effect of {':'.join(term.variables)} is tested where {' and '.join(zeros)} is 0.")
    return found


def _held(term: Block, others: Iterable[Block]) -> dict[str, str]:
    """Return the value of each further variable at which the other terms drop out, unless they do so on average."""
    return {
        name: f"{other.first_cell[name]} (its first level)" if name in other.levels else "0"
        for other in others
        for name in other.variables
        if name not in term.variables and (name in other.levels or not other.is_centred)
    }


def _faults(codings: Sequence[Block], row: np.ndarray, references: np.ndarray, equal: np.ndarray) -> Iterator[str]:
    unused = [one for one in codings if not row[one.columns].any()]
    for term, reference in zip(codings, references, strict=True):
        if not (weights := row[term.columns]).any():
            continue
        is_contrast = abs(weights.sum() + reference) <= 1e-12 * abs(weights).sum()
        # An interaction makes the effect of a term differ by level. And a mean, unlike a contrast of means, moves with
        # every other factor.
        is_mean = term is codings[0] and not term.covariates and not is_contrast
        if held := _held(term, (one for one in unused if term.is_within(one) or (is_mean and not one.covariates))):
            where = " and ".join(f"{name} is {value}" for name, value in held.items())
            cause = "the model has other factors" if is_mean else "the model has an interaction"
            yield (
                f"holds only where {where}, because {cause}. For the average over {' and '.join(held)}, write each "
                f"name as in average({spelled(term.variables, term.first_cell, FULL)})."
            )
        # A term that is set to zero as a whole is zero under any coding.
        is_zero = not np.delete(equal, term.columns, axis=1).any() and _rank(equal) == len(term.columns)
        # With two levels, a difference can only be from the other one. Contrasts lose a single reference level.
        is_open = term.omitted and any(len(levels) > 2 for levels in term.levels.values())
        if is_open and not is_zero and not (is_contrast and term.omitted == 1):
            baseline = ":".join(term.first_cell.values())
            yield (
                f"uses coefficients of {':'.join(term.variables)}, which are differences from the reference level "
                f'{baseline}. To leave no doubt, compare levels by name, as in "b > a" in place of "b > 0".'
            )


def _rank(rows: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(rows)) if rows.size else 0
