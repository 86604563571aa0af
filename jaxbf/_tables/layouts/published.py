"""Tables of published results, which stand in for the observations."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from jaxbf._errors import InputError
from jaxbf._tables import signs
from jaxbf._tables.cells import Column, is_missing, label_of, words
from jaxbf._tables.guards import Use
from jaxbf._tables.reading import Reading
from jaxbf._tables.table import Table, distinct, only
from jaxbf._tables.totals import GroupCells, is_total_name, names_a_statistic

# Tables of summary statistics, with a row for each group.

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


# Tables of estimates: the studies of a meta-analysis as papers print them, and coefficients with their covariance.

_DIFFERENCES = r"d|g|[sw]?md|b|beta|coef(ficient)?|diff(erence)?|log\w*|ln\w*|rd|z|slope"
_RATIOS = r"(a|adj|c|p|s)?(or|rr|hr)|irr|pr|rom|s[mi]r|ratios?|relative"
_ESTIMATES = rf"effects?|estimates?|est|yi?|es|te|value|{_DIFFERENCES}|{_RATIOS}"
_ENDS = r"lower|low|lo|l?lcl?|lci|ll|lb|cil|l95|from", r"upper|high|hi|up|u?ucl?|uci|ul|ub|ciu|u95|to"
_POOLED = r"\b(overall|pooled|(sub)?total|summary|combined|(random|fixed|common)[ -]effects?|[rf]e model|all)\b"
_STUDY = r"stud(y|ies)|studlab|authors?|trial|paper|source|reference|citation|id"
_NUMBER = r"[+−-]?\d*[.,·]?\d+"
_INTERVAL = re.compile(
    rf"({_NUMBER})? ?[(\[]?(?:\d\d% ?CI:? ?)?(?<![\d.,·−-])({_NUMBER}) ?(?:to|[,;–—-]) ?({_NUMBER})[)\]]?"
)
_CONTROL = r"c|ctrl|ctl|controls?|placebo|comparator|usual|standard|2"
# The packages metafor and meta name the four counts so. The first two sets have failures, and the others totals.
_FOUR = ("ai bi ci di", "tpos tneg cpos cneg", "ai n1i ci n2i", "event.e n.e event.c n.c")


def _estimates(table: Table, columns: Sequence[Column]) -> Column:
    numeric = [column for column in columns if column.is_numeric]
    found = table.named("value").get("value") or only(numeric, lambda column: column.has_word(_ESTIMATES))
    other = r"year|weights?|n|size"
    if found := found or only(numeric, lambda c: not (signs.is_index_name(c.name) or c.has_word(f"{other}|{_STUDY}"))):
        return found
    raise InputError("It is not clear which column holds the estimates; name it with value=.")


def _row_labels(table: Table, used: Sequence[Column] = ()) -> Column | None:
    rest = [
        c for c in table.filled if c not in used and not _INTERVAL.fullmatch(c.texts[0]) and "/" not in c.texts[0][:5]
    ]
    named = [column for column in (*rest, *table.index) if column.has_word(_STUDY) and len(words(column.name)) < 3]
    texts = [*(column for column in rest if not column.is_numeric), *table.index]
    return table.named("group").get("group") or next(iter([*(c for c in named if c in texts), *named, *texts]), None)


def _names(labels: Column | None, rows: int) -> list[str]:
    return list(map(label_of, labels.labels)) if labels else [str(at + 1) for at in range(rows)]


def read_effects(table: Table) -> tuple[Reading, Use]:
    """Return the studies of a meta-analysis: a row for each, with its effect and its standard error."""
    options = table.options
    options.refuse_all_but(("value", "group", "se", "variance", "lower", "upper", "columns", "ratios"), "effects")
    if sum(map(bool, (options.se, options.variance, options.lower or options.upper, options.columns))) > 1:
        raise InputError("Give one of se=, variance=, lower= with upper=, and columns=.")
    effect, y, se, used = _from_estimates(table) or _from_counts(table)
    labels = _row_labels(table, used)
    names = _names(labels, len(y))
    is_study = ~_pooled(table, names, y, se, effect)
    table.refuse_missing(effect, np.flatnonzero(np.isnan(y + se) & is_study), "is missing, or its error is")
    (kept,) = np.nonzero(is_study & ~np.isnan(y + se))
    table.notes.extend([f"Left out {len(y) - len(kept)} row(s) that were pooled or incomplete."] * (len(kept) < len(y)))
    if labels and (options.group or labels.has_word(_STUDY)):
        _refuse_repeats(table, labels, kept)
    reading = Reading("effects", [names[at] for at in kept], {"estimate": y[kept], "se": se[kept]}, {}, table.notes)
    return reading, Use(others=[GroupCells(effect, effect.approximate, kept)] * (len(used) < 4))


# The column of the effects, their values and standard errors, and all the columns behind them.
Studies = tuple[Column, np.ndarray, np.ndarray, list[Column]]


def _from_estimates(table: Table) -> Studies | None:
    """Return the effects with their standard errors, variances or intervals, or None if the table has none of these."""
    options, named, columns = table.options, table.named("se", "variance"), table.filled
    spread = next(iter(named.values()), None) or only(columns, lambda column: signs.names_errors(column.name))
    interval = None if named else _interval(table)
    if options.columns or not (spread or interval):
        if not options.columns and (doubtful := only(columns, lambda column: signs.names_variances(column.name))):
            raise _not_errors(doubtful)
        return None
    ends = interval[1:] if interval else ()
    effect = (interval and interval[0]) or _estimates(table, [c for c in columns if c not in (spread, *ends)])
    is_ratio = options.ratios
    if is_ratio is None and effect.has_word(f"{_DIFFERENCES}|{_RATIOS}"):
        is_ratio = not effect.has_word(_DIFFERENCES)
    if ends and (options.lower or is_ratio is not False or not spread):
        return _from_intervals(table, effect, *ends, is_ratio)
    assert spread is not None
    if not options.variance and signs.names_variances(spread.name):
        raise _not_errors(spread)
    if options.variance and signs.names_errors(spread.name):
        raise InputError(f"Column {spread.name!r} is named as standard errors. Name it with se=, or else rename it.")
    y, se = (values.astype(float) for values in table.numbers([effect, spread]))
    spread.refuse(se <= 0, "is not positive. Correct it, or remove that study.")
    is_ratio = is_ratio and (options.ratios or not (y <= 0).any())
    if is_ratio and not (options.ratios or spread.has_word(r"(se)?(log|ln)\w*")):
        raise InputError(
            f"Column {effect.name!r} is named as ratios, whose logs are tested. If {spread.name!r} belongs to those "
            "logs, pass ratios=True; otherwise give confidence intervals. If they are no ratios, pass ratios=False."
        )
    what = "variances" if options.variance else "standard errors"
    table.notes.append(
        f"Effects from {'the logs of ' * bool(is_ratio)}{effect.name!r}, and their {what} from {spread.name!r}."
    )
    return effect, _logs(effect, y) if is_ratio else y, se ** (0.5 if options.variance else 1), [effect, spread]


def _not_errors(column: Column) -> InputError:
    return InputError(
        f"Column {column.name!r} is named as variances, where standard errors are wanted. If it holds variances, "
        "name it with variance=; if not, rename it."
    )


def _logs(column: Column, ratios: np.ndarray) -> np.ndarray:
    column.refuse(ratios <= 0, "is no ratio. If these are logs or differences, pass ratios=False.")
    return np.log(ratios)


def _interval(table: Table) -> tuple[Column | None, Column, Column] | None:
    """Return the ends of the confidence intervals, after the effects if they stand in the same cells; or None."""
    named, columns = table.named("lower", "upper"), table.filled

    def end(role: str, pattern: str, share: str) -> Column | None:
        return named.get(role) or only(columns, lambda c: c.is_numeric and (c.has_word(pattern) or share in c.name))

    low, high = end("lower", _ENDS[0], "2.5"), end("upper", _ENDS[1], "97.5")
    if low and high and low is not high:
        return None, low, high
    if named:
        raise InputError("An interval has two ends; name them with lower= and upper=.")
    for column in (column for column in columns if not column.is_numeric):
        found = [_INTERVAL.fullmatch(text) for text in column.texts]
        if 2 * sum(map(bool, found)) > len(found) and not column.has_word(r"ages?|years?|period|range|dates?"):
            if faulty := [at for at, one in enumerate(found) if not one and not is_missing(column.texts[at])]:
                raise column.fault(faulty[0], "is no interval. Write it as in 0.42 to 0.91.")
            cells = [[((one and one[at]) or "").replace("·", ".") for one in found] for at in (1, 2, 3)]
            effect, low, high = (replace(column, cells=own, source=None) for own in cells)
            return effect if any(cells[0]) else None, low, high
    return None


def _from_intervals(table: Table, effect: Column, low: Column, high: Column, is_ratio: bool | None) -> Studies:
    """Return the standard errors that confidence intervals imply. Those of ratios are symmetric in their logs."""
    y, lower, upper = values = np.array(table.numbers([effect, low, high]), float)
    effect.refuse(
        (lower > y) | (y > upper) | (lower >= upper), "does not lie inside an interval of some width. Correct the row."
    )
    digits = max(len(f"{value:.6g}".partition(".")[2]) for value in values[~np.isnan(values)])

    def excess(scale: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return how far each effect lies from its interval's middle, beyond rounding, as a share of the width."""
        off = abs(scale[0] - scale[1:].mean(axis=0)) - step[0] - step[1:].mean(axis=0)
        return np.nan_to_num(off / (scale[2] - scale[1]))

    plain, step = excess(values, np.full(3, 0.5 * 10.0**-digits)), 0.5 * 10.0**-digits
    logged = None if (values <= 0).any() else excess(np.log(values), step / values)
    if is_ratio is None and logged is not None:
        if ((plain > 0.02).any()) == ((logged > 0.02).any()):
            raise InputError(
                f"Column {effect.name!r} could hold ratios, whose logs are tested against 0, or differences. Pass "
                "ratios=True or ratios=False."
            )
        is_ratio = bool((plain > 0.02).any())
    if is_ratio:
        y, lower, upper = (_logs(column, own) for column, own in zip((effect, low, high), values, strict=True))
    # Exact and profile intervals are a little lopsided, and a mistyped end far more so.
    effect.refuse(
        (plain if logged is None or not is_ratio else logged) > 0.15,
        f"is far from the middle of its interval{' on the log scale' * bool(is_ratio)}. Correct the row, or pass "
        f"ratios={not is_ratio}.",
    )
    stated = re.search(r"(?<![\d.])(80|90|95|99)(?![\d.])", f"{low.name} {high.name} {effect.name}")
    level = int(stated[1]) if stated else 95
    table.notes.append(
        f"Effects from {'the logs of ' * bool(is_ratio)}{effect.name!r}, and their standard errors from the {level}% "
        "confidence intervals."
    )
    return effect, y, (upper - lower) / (2 * NormalDist().inv_cdf(0.5 + level / 200)), [effect, low, high]


def _from_counts(table: Table) -> Studies:
    """Return the log odds ratios of 2 × 2 tables."""
    used, has_totals = _four_counts(table)
    counts = np.array(table.counts(used), float)
    if has_totals:
        counts[1::2] -= counts[::2]
    for column, own in zip(used, counts, strict=True):
        column.refuse((own < 0) | (own % 1 > 0), "is no count, or is a total below its events. Correct it.")
    has_zero = (counts == 0).any(axis=0)
    counts += has_zero / 2
    table.notes.append(
        f"Effects are the log odds ratios of {used[0].name!r} against {used[2].name!r}."
        + f" Each cell got ½ more in the {has_zero.sum()} table(s) with a zero." * bool(has_zero.any())
    )
    return used[0], [1, -1, -1, 1] @ np.log(counts), np.sqrt((1 / counts).sum(axis=0)), used


def _four_counts(table: Table) -> tuple[list[Column], bool]:
    """Return the events and the totals of the treated and then of the controls, or failures in place of totals."""
    chosen = list(map(table.column, table.options.columns or ()))
    known = {column.name.lower(): column for column in chosen or table.filled}
    for at, names in enumerate(map(str.split, _FOUR)):
        if set(names) <= set(known):
            return [known[name] for name in names], at > 1
    # A cell such as 12/100 holds the events and their total.
    split = [c for c in known.values() if all(re.fullmatch(r"[\d, ]+/[\d, ]+", x) or is_missing(x) for x in c.texts)]
    arms = [
        [replace(c, cells=[x.partition("/")[at].strip() for x in c.texts], source=None) for at in (0, 2)] for c in split
    ]
    if chosen and len(chosen) + len(arms) == 4:
        return [column for arm in arms for column in arm] or chosen, True
    numeric = [column for column in known.values() if column.is_numeric]
    events = [column for column in numeric if column.has_word(r"events?|deaths?|cases|responders|successes|r")]
    totals = [column for column in numeric if column.has_word(r"n|totals?|size|patients") and column not in events]
    for is_control in () if arms else (False, True):
        arms.append([c for own in (events, totals) for c in own if c.has_word(_CONTROL) == is_control])
    arms.sort(key=lambda arm: any(column.has_word(_CONTROL) for column in arm))
    if list(map(len, arms)) == [2, 2] and arms[1][0].has_word(_CONTROL) and not arms[0][0].has_word(_CONTROL):
        return [*arms[0], *arms[1]], True
    raise InputError(
        "It is not clear which column holds the standard errors. Name it with se= or variance=, or the ends of "
        "confidence intervals with lower= and upper=. For 2 × 2 tables, list with columns= the events and the total of "
        "the treated, and then those of the controls."
    )


def _pooled(table: Table, names: list[str], y: np.ndarray, se: np.ndarray, effect: Column) -> np.ndarray:
    """Return which rows pool the others. A label and a value must both say so, or else the user."""
    if table.options.totals == "keep":
        return np.zeros(len(y), bool)
    is_named = np.array([bool(re.search(_POOLED, name, re.I)) or names_a_statistic(name) for name in names], bool)
    is_named[-1] |= is_missing(names[-1]) and not any(map(is_missing, names[:-1]))
    found = is_named.copy()
    for at in sorted({*np.flatnonzero(is_named).tolist(), len(y) - 1}):
        others = ~is_named & ~np.isnan(y + se) & (np.arange(len(y)) != at)
        agrees = others.sum() > 2 - is_named[at] and _agrees(
            y[at], se[at], y[others], se[others], 4 if is_named[at] else 1
        )
        found[at] |= agrees
        if agrees != is_named[at] and table.options.totals is None:
            raise InputError(
                f'Row {effect.rows[at]} ({names[at]!r}) seems to pool the others. Pass totals="drop" to leave it out, '
                'or totals="keep" if it is a study.'
            )
    return found


def _agrees(effect: float, error: float, y: np.ndarray, se: np.ndarray, slack: float) -> bool:
    """Return whether an estimate and its error are about those of a fixed- or a random-effects analysis."""
    weights = se**-2.0
    q = weights @ (y - np.average(y, weights=weights)) ** 2
    between = max(q - len(y) + 1, 0) / (weights.sum() - weights @ weights / weights.sum())
    fits = [(np.average(y, weights=own), own.sum() ** -0.5) for own in (weights, 1 / (se**2 + between))]
    is_centred = any(abs(effect - mean) < 0.1 * slack * error for mean, _ in fits)
    return is_centred and any(abs(np.log(error / own)) < 0.08 * slack for _, own in fits)


def _refuse_repeats(table: Table, labels: Column, kept: np.ndarray) -> None:
    years = [column.texts for column in table.filled if column.has_word("year")]
    keys = [(label_of(labels.labels[at]), *(own[at] for own in years)) for at in kept]
    if repeated := [key for key, count in Counter(keys).items() if count > 1 and not is_missing(key[0])]:
        raise labels.fault(
            int(kept[keys.index(repeated[0])]),
            "is a study with several rows, and the effects of one study are not independent. Give one effect for each "
            "study, or pass a multilevel fit to Fitted. If they come from separate samples, name the column with "
            "ignore=.",
        )


def read_estimates(table: Table) -> tuple[Reading, Use]:
    """Return coefficients: a row for each, with its estimate, n, and its covariance in a column named after each."""
    table.options.refuse_all_but(("value", "group"), "estimates")
    names = _names(_row_labels(table), len(table.columns[0].cells))
    known = {label_of(column.name): column for column in table.filled}
    if (size := known.get("n", known.get("N"))) is None or not set(names) <= set(known):
        raise InputError(
            "A table of estimates has a row for each coefficient. It needs columns with their names, their estimates "
            "and n, and for the covariance a column named after each coefficient."
        )
    matrix = [known[name] for name in names]
    used = [_estimates(table, [column for column in table.filled if column not in (size, *matrix)]), size, *matrix]
    keys = ["estimate", "n", *(f"covariance with {name}" for name in names)]
    arrays = dict(zip(keys, table.numbers(used), strict=True))
    sizes = arrays["n"][~np.isnan(arrays["n"])].tolist()
    if len(set(sizes)) != 1:
        raise InputError("The column n must hold one number, the size of the whole sample.")
    table.notes.append(f"Estimates from {used[0].name!r}, with their covariance.")
    return Reading("estimates", names, arrays | {"n": np.array(sizes[:1])}, {}, table.notes), Use()
