"""Tables of estimates: the effects of studies with their standard errors, and coefficients with their covariance."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxbf._errors import InputError
from jaxbf._inputs import columns as signs
from jaxbf._inputs.cells import Column, label_of
from jaxbf._inputs.reading import Reading
from jaxbf._inputs.roles import pick, refuse_options
from jaxbf._inputs.table_reader import TableReader

_ESTIMATES = r"effects?( size)?|estimates?|est|coef(ficient)?|yi?|es|te|d|g|s?md|(log|ln) ?(or|rr|hr)|value|b|beta"
_RATIOS = r"or|rr|hr|(odds|risk|hazard|rate) ratio|relative risk"
_POOLED = r"\b(overall|pooled|(sub)?total|summary|combined|(random|fixed|common)[ -]effects?|[rf]e model)\b"


def _phrase(column: Column) -> str:
    return " ".join(signs.words(column.name))


def _only(columns: Sequence[Column], test: Callable[[Column], object]) -> Column | None:
    return found[0] if len(found := list(filter(test, columns))) == 1 else None


def _estimates(columns: Sequence[Column], name: str | None) -> Column:
    numeric = [column for column in columns if column.is_numeric]
    found = pick(columns, name) if name else _only(numeric, lambda column: re.fullmatch(_ESTIMATES, _phrase(column)))
    if found := found or _only(numeric, lambda column: not signs.is_index_name(column.name)):
        return found
    raise InputError("It is not clear which column holds the estimates; name it with --value.")


def _labels(columns: Sequence[Column], index: Sequence[Column], name: str | None, rows: int) -> list[str]:
    texts = [pick(columns, name)] if name else [*(column for column in columns if not column.is_numeric), *index]
    return list(map(label_of, texts[0].labels)) if texts else [str(at + 1) for at in range(rows)]


def gather_effects(columns: list[Column], reader: TableReader, index: Sequence[Column]) -> Reading:
    """Return the studies of a meta-analysis: a row for each, with its effect and its standard error or variance."""
    choices, log = reader.choices, reader.log
    refuse_options(choices, ("value", "group", "se", "variance"), "a table of effects")
    if choices.se and choices.variance:
        raise InputError("Give --se or --variance, and not both.")
    given = choices.se or choices.variance
    spread = pick(columns, given) if given else _only(columns, lambda column: signs.names_errors(column.name))
    doubtful = _only([spread] if spread else columns, lambda column: signs.names_variances(column.name))
    if doubtful and not choices.variance:
        raise InputError(
            f"Column {doubtful.name!r} is named as variances, where standard errors are wanted. If it holds variances, "
            "name it with --variance; if not, rename it."
        )
    if spread is None:
        raise InputError("It is not clear which column holds the standard errors; name it with --se or --variance.")
    effect = _estimates([column for column in columns if column is not spread], choices.value)
    (y, se), labels = reader.numbers([effect, spread]), _labels(columns, index, choices.group, len(effect.cells))
    if re.fullmatch(_RATIOS, _phrase(effect)) and not (y <= 0).any():
        log.warnings.append(f"Column {effect.name!r} is named as ratios, and the test is against 0. Give their logs.")
    is_pooled = np.array([bool(re.search(_POOLED, label, re.I)) and choices.totals != "keep" for label in labels], bool)
    if is_pooled.any() and choices.totals is None:
        raise InputError(
            f"The row {labels[int(is_pooled.argmax())]!r} seems to pool the others. Pass --totals drop to leave it "
            "out, or --totals keep if it is a study."
        )
    for column, values in ((effect, y), (spread, se)):
        reader.refuse_missing(column, np.flatnonzero(np.isnan(values) & ~is_pooled), "is missing")
    if (faulty := (se <= 0) & ~is_pooled).any():
        raise spread.fault(int(faulty.argmax()), "is not positive. Correct it, or remove that study.")
    (kept,) = np.nonzero(~is_pooled & ~np.isnan(y + se))
    what = "variances" if choices.variance else "standard errors"
    log.notes.append(f"Effects from {effect.name!r}, and their {what} from {spread.name!r}.")
    log.notes += [f"Left out {len(y) - len(kept)} row(s) that were pooled or incomplete."] * (len(kept) < len(y))
    reader.warn_of_codes([y[kept]])
    arrays = {"estimate": y[kept], "se": se[kept].astype(float) ** (0.5 if choices.variance else 1)}
    return Reading("effects", [labels[at] for at in kept], arrays, {}, log.notes, log.warnings)


def gather_estimates(columns: list[Column], reader: TableReader, index: Sequence[Column]) -> Reading:
    """Return coefficients: a row for each, with its estimate, n, and its covariance in a column named after each."""
    choices, log = reader.choices, reader.log
    refuse_options(choices, ("value", "group"), "a table of estimates")
    names = _labels(columns, index, choices.group, len(columns[0].cells))
    known = {label_of(column.name): column for column in columns}
    if (size := known.get("n", known.get("N"))) is None or not set(names) <= set(known):
        raise InputError(
            "A table of estimates has a row for each coefficient. It needs columns with their names, their estimates "
            "and n, and for the covariance a column named after each coefficient."
        )
    matrix = [known[name] for name in names]
    used = [_estimates([column for column in columns if column not in (size, *matrix)], choices.value), size, *matrix]
    arrays = dict(
        zip(["estimate", "n", *(f"covariance with {name}" for name in names)], reader.numbers(used), strict=True)
    )
    sizes = arrays["n"][~np.isnan(arrays["n"])].tolist()
    if len(set(sizes)) != 1:
        raise InputError("The column n must hold one number, the size of the whole sample.")
    log.notes.append(f"Estimates from {used[0].name!r}, with their covariance.")
    return Reading("estimates", names, arrays | {"n": np.array(sizes[:1])}, {}, log.notes, log.warnings)
