"""The weights that an SPSS file declares for its rows."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbf._errors import InputError
from jaxbf._inputs.cells import Column
from jaxbf._inputs.choices import MAX_CELLS, Choices
from jaxbf._inputs.reading import Reading


def declared_weights(columns: list[Column], choices: Choices) -> Column | None:
    """Return the column by which the file weights its rows, unless the user gave it a role."""
    chosen = (choices.value, choices.group, choices.count, choices.exposure, *(choices.columns or ()))
    named = {name.casefold() for name in (*chosen, *re.findall(r"[\w.@#$]+", choices.formula or "")) if name}
    for number, column in enumerate(columns, start=1):
        if column.is_weight and not named & {column.name.casefold(), *[str(number)] * (not choices.formula)}:
            return column
    return None


def weighted(reading: Reading, column: Column, choices: Choices) -> Reading:
    """Return the reading with each row repeated as often as its weight says, as SPSS does, and with a warning."""
    if choices.ignore_counts or reading.form == "summary":
        return replace(reading, notes=[*reading.notes, f"The file's weights in {column.name!r} were not used."])
    # SPSS leaves out a row whose weight is missing or negative.
    weights = np.maximum(np.nan_to_num(column.approximate), 0)
    if (weights == 1).all():
        return reading
    said = f"The file weights its rows by {column.name!r}"
    if choices.count or (weights % 1).any():
        why = f"{choices.count!r} gives the counts" if choices.count else "these weights are no whole numbers"
        warning = f"{said}, but {why}, so they were not used. The result describes the unweighted sample."
        return replace(reading, warnings=[*reading.warnings, warning])
    if weights.sum() > MAX_CELLS:
        raise InputError(
            f"{said}, and the weights add up to more than the limit of {MAX_CELLS:,}. If they are sampling weights, "
            "--ignore-counts analyses the unweighted sample. If they are frequencies, give summary statistics."
        )
    times = {name: weights[rows - column.rows[0]].astype(int) for name, rows in reading.rows.items()}
    groups = [name for name in reading.groups if times[name].any()]
    if not groups:
        raise InputError(f"{said}, and every weight is zero or missing. Correct them, or pass --ignore-counts.")

    def repeated(parts: Any) -> Any:
        return parts and {name: np.repeat(parts[name], times[name]) for name in groups}

    arrays = repeated(reading.arrays)
    warning = (
        f"{said}, so each row was counted that often. That is right for frequencies. Sampling weights would overstate "
        "the evidence; for them, --ignore-counts analyses the unweighted sample."
    )
    return replace(
        reading,
        groups=groups,
        arrays=arrays,
        rows=repeated(reading.rows),
        events=repeated(reading.events),
        exposures=repeated(reading.exposures),
        warnings=[*reading.warnings, warning],
        _levels={
            name: sorted(set(arrays[name]), key=own.index) if name else own for name, own in reading._levels.items()
        },
    )
