"""Tables of summary statistics, with a row for each group."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxbf._errors import InputError
from jaxbf._files.cells import Column
from jaxbf._inputs.columns import words

_ALIASES = {
    "n": "n size count nobs samplesize",
    "mean": "mean average avg xbar m",
    "variance": "variance var s2",
    "sd": "sd s std stdev stddev standarddeviation stddeviation",
    "se": "se sem stderr stderror standarderror",
    "log_mean": "logmean meanlog meanlogs meanoflogs",
    "log_variance": "logvariance logvar varlog variancelog",
    "log_sd": "logsd sdlog",
    "sum_log": "sumlog sumlogs logsum sumoflogs",
}
_STATISTICS = {alias: name for name, aliases in _ALIASES.items() for alias in aliases.split()}


def statistic_of(column: Column) -> str | None:
    """A unit in brackets is ignored."""
    return _STATISTICS.get("".join(words(column.name.replace("[", "(").split("(")[0].replace("²", "2"))))


def is_summary(columns: Sequence[Column]) -> bool:
    found = set(map(statistic_of, columns)) - {None}
    return len(found) > 2 or (len(found) == 2 and any("mean" in column.name.lower() for column in columns))


def read_statistics(
    columns: Sequence[Column], parse: Callable[[list[Column]], list[np.ndarray]]
) -> dict[str, np.ndarray]:
    """Each statistic that is given or follows from those given."""
    chosen = [column for column in columns if statistic_of(column)]
    found: dict[str, np.ndarray] = {}
    for column, values in zip(chosen, parse(chosen), strict=True):
        name = str(statistic_of(column))
        if name in found:
            raise InputError(f"Two columns hold the {name}; remove one.")
        faulty = np.isnan(values) | ((values < 0) & (name not in ("mean", "log_mean", "sum_log")))
        if faulty.any():
            raise column.fault(int(faulty.argmax()), f"cannot be a group's {name}. Correct it.")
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
