"""The numbers that float32 values stand for.

In float32 the points (0.1, 0.3), (0.2, 0.4) and (0.3, 0.5) miss their line by 1e-8. A training sample of them would
pass for nonsingular, and give a huge factor that is only rounding. So a regression restores the recorded values.
"""

from typing import Any

import numpy as np

from jaxbf._engine.precision import is_traced

# Values that were computed in float32 may be this many units in the last place from their grid. A grid counts only if
# its step is far wider than that.
_SLACK, _COARSE = 2, 32
_LARGEST_DIVISOR, _FIRST_TRIED = 366, 50


def as_recorded(values: Any) -> Any:
    """Return a float32 vector or matrix as float64, with each column back on its grid. Other input is unchanged."""
    kinds: Any = getattr(values, "dtypes", getattr(values, "dtype", None))
    if is_traced(values) or np.ma.isMA(values) or not any(str(kind) == "float32" for kind in np.ravel(kinds)):
        return values
    if hasattr(values, "iloc") and values.ndim == 2:
        return np.column_stack([as_recorded(values.iloc[:, at]) for at in range(values.shape[1])])
    array = np.asarray(values)
    return np.apply_along_axis(_on_grid, 0, array) if array.size and array.ndim in (1, 2) else values


def _on_grid(column: np.ndarray) -> np.ndarray:
    """Return the short decimals, or else the fractions of one divisor, that round to these values, if there are any."""
    whole = column.astype(float)
    x = np.unique(whole[np.isfinite(whole)])
    if not x.any() or (abs(x).max() <= 2**24 and not (x % 1).any()):
        return whole
    places = np.spacing(abs(x).astype(np.float32)).astype(float)
    first = -int(np.log10(abs(x).max())) - 1
    decimals = [10.0**power for power in range(first, first + 10)]
    grids = [(divisor, 0.5, 1) for divisor in decimals]
    grids += [(divisor, _SLACK, _COARSE) for divisor in (*decimals, *range(3, _LARGEST_DIVISOR + 1))]
    for divisor, slack, least_step in grids:
        if divisor * least_step * places.max() <= 1 and all(
            (abs(np.round(x[part] * divisor) / divisor - x[part]) <= slack * places[part]).all()
            for part in (slice(_FIRST_TRIED), slice(None))
        ):
            return np.round(whole * divisor) / divisor
    return whole
