"""Tables of summary statistics, with a row for each group."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxbf._errors import InputError
from jaxbf._tables.cells import Column, label_of, words
from jaxbf._tables.reading import Reading
from jaxbf._tables.table import Table, distinct
from jaxbf._tables.totals import is_total_name

_ALIASES = {
    "n": "n size count nobs samplesize",
    "mean": "mean average avg xbar m mittelwert moyenne",
    "variance": "variance var s2",
    "sd": "sd s std stdev stddev standarddeviation stddeviation standardabweichung écarttype",
    "se": "se sem stderr stderror standarderror",
    "log_mean": "logmean meanlog meanlogs meanoflogs",
    "log_variance": "logvariance logvar varlog variancelog",
    "log_sd": "logsd sdlog",
    "sum_log": "sumlog sumlogs logsum sumoflogs",
}
_STATISTICS = {alias: name for name, aliases in _ALIASES.items() for alias in aliases.split()}


_PAIR = re.compile(r"(\S+?)\s*(?:±|\+/?-|\()\s*([\d.,eE+-]+)\)?")


def _statistic(name: str) -> str | None:
    """Return the statistic that a header names, ignoring a unit in brackets."""
    return _STATISTICS.get("".join(words(name.replace("[", "(").split("(")[0].replace("²", "2"))))


def _qualified(name: str) -> str | None:
    """Return the statistic in a header with further words, such as "mean_rt" or "Score SD"."""
    parts = words(name)
    found = {_STATISTICS[word] for word in parts if word in _STATISTICS and word not in ("m", "s", "size", "count")}
    if len(found) != 1:
        return None
    statistic = found.pop()
    return _STATISTICS.get(f"log{statistic}") if {"log", "ln"} & set(parts) and statistic != "n" else statistic


def statistics_of(columns: Sequence[Column]) -> dict[Column, str]:
    """Return the statistic in each column that names one.

    Longer headers count only for statistics that no plain one gives.
    """
    found = {column: name for column in columns if (name := _statistic(column.name))}
    given = set(found.values())
    if len(given) > 2:
        return found
    return {
        c: name for c in columns if (name := found.get(c) or _qualified(c.name)) and (c in found or name not in given)
    }


def is_summary(columns: Sequence[Column]) -> bool:
    found = statistics_of(columns)
    kinds = set(found.values())
    return len(kinds) > 2 or (len(kinds) == 2 and any("mean" in column.name.lower() for column in found))


def transposed(columns: Sequence[Column], chosen: Sequence[Column]) -> list[Column] | None:
    """Return a table that has a row for each statistic as one with a column for each, or None for any other table."""
    if len(columns) < 2 or not 2 <= len(columns[0].cells) <= 15 or columns[0].is_numeric:
        return None
    first, groups = columns[0], chosen or columns[1:]
    rows = [
        Column(name, [group.cells[at] for group in groups], [first.rows[at]] * len(groups))
        for at, name in enumerate(first.texts)
    ]
    rows = split_pairs(rows)
    other = [name for name in first.texts if not _qualified(name) and not _statistic(name)]
    other = [name for name in other if not re.search(r"min|max|median|%|range|sum|±|q\d|iqr|skew|kurt", name, re.I)]
    if not is_summary(rows) or len(other) > 1 or len(set(first.texts)) < len(first.texts):
        return None
    return [Column("group", [group.name for group in groups], [first.rows[0]] * len(groups)), *statistics_of(rows)]


def split_pairs(columns: Sequence[Column]) -> list[Column]:
    """Return the columns, with one of entries such as "4.5 ± 1.2" split in two if its name says what they are."""
    found = []
    for column in columns:
        pairs = [_PAIR.fullmatch(text) for text in column.texts] if len(column.cells) <= 500 else []
        names = [word for word in words(column.name) if _STATISTICS.get(word) in ("mean", "sd", "se") and word != "s"]
        if pairs and all(pairs) and [_STATISTICS[name] for name in names] in (["mean", "sd"], ["mean", "se"]):
            found += [
                Column(name, [pair[at + 1] for pair in pairs if pair], column.rows) for at, name in enumerate(names)
            ]
        else:
            found.append(column)
    return found


def read_summary(table: Table, columns: list[Column], labels: Column | None) -> Reading:
    """Return the summary statistics in these columns, for each group."""
    if not (statistics := _read_statistics(table, columns)):
        raise InputError("A summary needs a header with n, mean, and variance or sd.")
    shown = ", ".join(repr(column.name) for column in columns)
    table.notes.append(f"Summary statistics from {shown}; variances have divisor n - 1.")
    texts = labels.texts if labels else [""] * len(columns[0].cells)
    names = distinct([label_of(cell) or str(place + 1) for place, cell in enumerate(texts)])
    groups = table.selected(names)
    if not table.options.groups and (totals := list(filter(is_total_name, groups))):
        raise InputError(
            f"The row {totals[0]!r} seems to sum up the others. Remove it, or list the groups with groups=."
        )
    chosen = [names.index(group) for group in groups]
    return Reading("summary", groups, {name: values[chosen] for name, values in statistics.items()}, {}, table.notes)


def _read_statistics(table: Table, columns: Sequence[Column]) -> dict[str, np.ndarray]:
    """Return each statistic that is given, or that follows from those given."""
    names = statistics_of(columns)
    chosen = list(names)
    found: dict[str, np.ndarray] = {}
    for column, values in zip(chosen, table.parsed(chosen), strict=True):
        name = names[column]
        if name in found:
            raise InputError(f"Two columns of this summary hold the {name}; remove one.")
        faulty = np.isnan(values) | ((values < 0) & (name not in ("mean", "log_mean", "sum_log")))
        column.refuse(faulty, f"cannot be a group's {name}. Correct it.")
        found[name] = values
    derivations: list[tuple[str, str, Callable[[np.ndarray], np.ndarray]]] = [
        ("variance", "sd", np.square),
        ("variance", "se", lambda se: se**2 * found.get("n", np.nan)),
        ("log_variance", "log_sd", np.square),
        ("sum_log", "log_mean", lambda mean: mean * found.get("n", np.nan)),
    ]
    for name, source, derive in derivations:
        if source in found and name not in found:
            found[name] = derive(found[source])
        elif source in found and not np.allclose(found[name], derive(found[source]), rtol=0.1):
            raise InputError(f"The columns for {name} and {source} contradict each other; remove one.")
    return found
