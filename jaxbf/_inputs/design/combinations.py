"""The combinations of a regression's coefficients that people report: adjusted means, their contrasts and slopes."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbf._constraints.statements import Statements
from jaxbf._inputs.design.design_matrix import Layout
from jaxbf._observations import Rows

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
