"""The response of a regression from a table: outcomes that come as labels, and events, exposures or trials."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._formula.parsing import Formula
from jaxbf._inputs.kinds.rows import require_family
from jaxbf._protocol.model import Model
from jaxbf._protocol.observations import Censored, Counts, Trials
from jaxbf._tables.events import success_label
from jaxbf._tables.reading import Reading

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
    if model.values_are != "successes":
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
    if model.values_are == "measurements" or formula.response.compute:
        return
    y, rows = table.arrays[name := formula.response.name], table.rows[name]
    most: Any
    if model.values_are == "counts":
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
