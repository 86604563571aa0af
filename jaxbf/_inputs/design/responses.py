"""The columns of a table as a regression takes them: the numbers behind float32 values, and the response.

In float32 the points (0.1, 0.3), (0.2, 0.4) and (0.3, 0.5) miss their line by 1e-8. A training sample of them would
pass for nonsingular, and give a huge factor that is only rounding. So a regression restores the recorded values.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._formula.parsing import Formula
from jaxbf._inputs.kinds.rows import require_family
from jaxbf._observations import Censored, Counts, Trials
from jaxbf._protocol.model import Model
from jaxbf._tables.events import success_label
from jaxbf._tables.reading import Reading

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


_CONTAINERS = {"event": Censored, "exposure": Counts, "trials": Trials}


def as_outcomes(values: Any) -> Any:
    """Return booleans as 1 and 0, and anything else as it is."""
    if (
        is_traced(values)
        or np.ma.isMA(values)
        or not (isinstance(values, list | tuple) or hasattr(values, "__array__"))
    ):
        return values
    cells = np.asarray(values, object if isinstance(values, list | tuple) else None)
    if cells.dtype == object and cells.ndim == 1:
        return [int(cell) if isinstance(cell, bool | np.bool_) else cell for cell in cells]
    return 1 * cells if cells.dtype == bool else values


def with_numeric_response(
    model: Model, formula: Formula, table: Reading
) -> tuple[Reading, tuple[str, ...], str | None]:
    """Return the table with 1 and 0 in place of the response's two labels, a note that says so, and any question."""
    name = formula.response.name
    if name not in table._levels:
        _require_valid(model, formula, table)
        return table, (), None
    levels = table._levels[name]
    if model.data_kind.column != "trials":
        raise InputError(
            f"The response {name!r} holds the labels {' and '.join(map(repr, levels))}, and no numbers. For a binary "
            'outcome give Regression family="binomial".'
        )
    success, is_certain = success_label(levels)
    said = f"The odds are those of {name} being {success!r}."
    question = (
        f"The response {name!r} holds {' and '.join(map(repr, levels))}, and nothing says whose odds the hypotheses "
        "are about. Name that outcome with event_value=."
    )
    arrays = table.arrays | {name: 1.0 * (table.arrays[name] == success)}
    levels_left = {column: own for column, own in table._levels.items() if column != name}
    return replace(table, arrays=arrays, _levels=levels_left), (said,), None if is_certain else question


def _require_valid(model: Model, formula: Formula, table: Reading) -> None:
    """Raise an error that names the row of a response which the model cannot take."""
    if model.data_kind.is_continuous or formula.response.compute:
        return
    y, rows = table.arrays[name := formula.response.name], table.rows[name]
    most: Any
    if model.data_kind.column == "exposure":
        most, remedy = np.inf, "A Poisson regression needs counts, and not rates; name their exposures with exposure=."
    elif "trials" in table._extra:
        most, remedy = table.arrays[table._extra["trials"]], "Successes are whole numbers, from 0 to their trials."
    else:
        most = 1
        remedy = (
            "A logistic regression needs 0 and 1. Name the success with event_value=, or for counts of successes "
            "name their trials with trials=."
        )
    if (faulty := (y < 0) | (y > most) | (y % 1 > 0)).any():
        raise InputError(f"Row {rows[faulty.argmax()]}: {name} is {y[faulty][0]:g}. {remedy}")


def responses(model: Model, table: Reading, y: np.ndarray, rows: np.ndarray) -> Any:
    """Return these rows of the response, in a container with the table's extra column if it has one."""
    if not table._extra:
        return y[rows]
    ((role, column),) = table._extra.items()
    require_family(model, role)
    return _CONTAINERS[role](y[rows], table.arrays[column][rows])
