"""Errors for bad input whose values are known. `guards` does the same for traced values."""

import numbers
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxbf._errors import InputError, MethodUnavailableError
from jaxbf._inputs.groups import as_floats, named_groups
from jaxbf._models.protocol import Model, fewest_values, hypothesis_count, leaf_names
from jaxbf._numerics.precision import is_traced
from jaxbf._summaries import Summary

METHODS = ("fbf", "aibf", "mibf", "gibf", "eibf")
MAX_GROUPS = 500
MAX_CELLS = 50_000_000


@dataclass(frozen=True)
class Checked:
    """A model with float64 leaves, and its data: a list of float64 groups, or a summary of vectors."""

    model: Model
    data: Any
    names: tuple[str, ...]
    n: Any
    omitted: int = 0
    notes: tuple[str, ...] = ()
    padded_to: int = 0

    @property
    def is_summary(self) -> bool:
        return isinstance(self.data, Summary)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(int(size) for size in self.n)


def check_inputs(model: Any, data: Any, nan_policy: str = "raise") -> Checked:
    """Check all that can be known now about a model and its data."""
    model = check_model(model)
    if nan_policy not in ("raise", "omit"):
        raise InputError(f'nan_policy must be "raise" or "omit", not {nan_policy!r}.')
    if isinstance(data, Summary):
        return _check_summary(model, data)
    names, groups = named_groups(data)
    given = sum(len(group) for group in groups)
    if nan_policy == "omit":
        if is_traced(groups):
            raise InputError('nan_policy="omit" cannot change the size of traced data; drop the NaN first.')
        groups = [group[~np.isnan(group)] for group in groups]
    n = np.array([len(group) for group in groups], dtype=float)
    check_sizes(model, names, n)
    if len(groups) * n.max() > MAX_CELLS:
        raise InputError(
            f"The number of groups times the largest size is {len(groups) * n.max():,.0f}, above the limit "
            f"of {MAX_CELLS:,}. Pass summary statistics, or fewer values."
        )
    for name, group in zip(names, groups, strict=True):
        if not is_traced(group):
            _check_values(model, name, group)
    if not is_traced(groups):
        _check_spread(model, names, np.array([group.min() == group.max() for group in groups]))
    return Checked(model, groups, names, n, given - int(n.sum()))


def check_model(model: Any) -> Model:
    """The model with every leaf a float64 scalar."""
    if not isinstance(model, Model):
        hint = f"{model.__name__}()" if isinstance(model, type) else "jaxbf.GammaMeans()"
        raise InputError(f"The first argument must be a model, such as {hint}, not {type(model).__name__}.")
    leaves, structure = jax.tree.flatten(model, is_leaf=lambda leaf: leaf is None)
    names = leaf_names(model)
    if len(names) != len(leaves):
        raise InputError(f"{', '.join(names)} must be one number. For several values use jax.vmap.")
    return jax.tree.unflatten(structure, [check_scalar(leaf, name) for name, leaf in zip(names, leaves, strict=True)])


def check_scalar(value: Any, name: str) -> Any:
    """One finite float64."""
    if np.ndim(value) != 0:
        raise InputError(f"{name} must be one number, not shape {np.shape(value)}. For several use jax.vmap.")
    if is_traced(value):
        return value.astype(np.float64)
    number = as_floats([value], name)[0]
    if not np.isfinite(number):
        raise InputError(f"{name} is {value}; give a finite number.")
    return number


def check_count(value: Any, name: str, smallest: int = 1, largest: int = 2**62) -> int:
    """A whole number in a range; 1e7 counts as one."""
    if hasattr(value, "item") and np.ndim(value) == 0 and not is_traced(value):
        value = value.item()
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value).is_integer()
    if not whole or not smallest <= value <= largest:
        span = f"of at least {smallest}" if largest == 2**62 else f"from {smallest} to {largest:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def check_threshold(threshold: Any) -> float:
    """A Bayes factor from which evidence counts as strong."""
    if not (value := float(check_scalar(threshold, "threshold"))) > 1:
        raise InputError(f"threshold is {value:g}; give a Bayes factor above 1, such as 3 or 10.")
    return value


def check_probability(probability: Any, name: str) -> float:
    if not 0 < (value := float(check_scalar(probability, name))) < 1:
        raise InputError(f"{name} is {value:g}; give a probability between 0 and 1.")
    return value


def check_hypothesis(label: Any, hypotheses: int) -> int:
    """From "H1" to 0. A bare number could count from 0 or from 1."""
    labels = [f"H{index + 1}" for index in range(hypotheses)]
    if not isinstance(label, str) or label.upper() not in labels:
        raise InputError(f"Name the hypothesis as one of {', '.join(map(repr, labels))}, not {label!r}.")
    return labels.index(label.upper())


def check_order(order: Any) -> int:
    """A number of quadrature nodes."""
    return check_count(order, "order", 8, 4096)


def check_sizes(model: Model, names: tuple[str, ...], n: Any) -> None:
    """The number of groups and, if they are known, their sizes."""
    fewest, most = model.group_range
    if len(names) > MAX_GROUPS:
        raise InputError(f"There are {len(names):,} groups, above the limit of {MAX_GROUPS}. Check the labels.")
    if not fewest <= len(names) <= (most or MAX_GROUPS):
        wanted = f"exactly {fewest}" if most == fewest else f"{fewest} to {most}" if most else f"at least {fewest}"
        raise InputError(
            f"{type(model).__name__} needs {wanted} group{'s' * ((most or fewest) > 1)}, "
            f"but the data have {len(names)}. Choose the groups, or another model."
        )
    if is_traced(n):
        return
    for name, size, needed in zip(names, n, fewest_values(model, len(names)), strict=True):
        if size < needed:
            raise InputError(
                f"Group {name} has {size:g} value{'s' * int(size != 1)}, but needs at least "
                f"{needed if needed > 2 else 'two'}. Drop the group or add data."
            )


def _check_values(model: Model, name: str, group: np.ndarray) -> None:
    faults = [
        (np.isnan(group), "NaN (missing)", 'Remove them, or pass nan_policy="omit".'),
        (np.isinf(group), "infinite", "Remove or correct them."),
        (
            model.positive & (group <= 0),
            "zero or negative",
            f"{type(model).__name__} needs positive data: correct them, or choose a normal model.",
        ),
        ((group != 0) & (abs(group) < 1e-307), "too small for float64 arithmetic", "Change the unit."),
    ]
    for found, what, remedy in faults:
        if found.any():
            count, first = int(found.sum()), int(found.argmax())
            raise InputError(
                f"Group {name} has {count} value{'s that are' if count > 1 else ' that is'} {what}, "
                f"first at index {first} ({group[first]:g}). {remedy}"
            )


def _check_spread(model: Model, names: tuple[str, ...], constant: np.ndarray) -> None:
    if model.diverges_if_constant != "never" and getattr(constant, model.diverges_if_constant)():
        which = [name for name, flat in zip(names, constant, strict=True) if flat]
        subject = f"Group {which[0]} has" if len(which) == 1 else f"Groups {', '.join(which)} have"
        raise InputError(
            f"{subject} zero variance (constant: all values are equal), so an integral diverges. "
            "Record more digits, or add data."
        )


def _check_summary(model: Model, summary: Summary) -> Checked:
    if model.summary_type is None or not isinstance(summary, model.summary_type):
        wanted = f"raw data or a {model.summary_type.__name__}" if model.summary_type else "the raw data"
        raise InputError(f"{type(model).__name__} cannot use a {type(summary).__name__}; pass {wanted}.")
    given = {column: getattr(summary, column) for column in summary.columns}
    columns = {
        column: as_floats(values if isinstance(values, list | tuple) or np.ndim(values) else [values], column)
        for column, values in given.items()
    }
    names = summary._labels() or tuple(str(index + 1) for index in range(len(columns["n"])))
    if {len(values) for values in columns.values()} != {len(names)}:
        lengths = ", ".join(f"{len(values)} for {column}" for column, values in columns.items())
        raise InputError(f"The summary needs one entry for each of {len(names)} groups, but has {lengths}.")
    summary = summary._with(list(columns.values()))
    check_sizes(model, names, summary.n)
    if not is_traced(summary):
        with np.errstate(all="ignore"):
            spread = summary._spread()
        for index, name in enumerate(names):
            row = {column: values[index] for column, values in columns.items()}
            if not (np.isfinite(list(row.values())).all() and row["n"].is_integer() and spread[index] >= 0):
                raise InputError(
                    f"Group {name} has statistics that no data set can have "
                    f"({', '.join(f'{column} = {value:g}' for column, value in row.items())}). "
                    f"All must be finite, n whole, and {summary.constraint}."
                )
        _check_spread(model, names, spread == 0)
    return Checked(model, summary, names, summary.n)


def check_fraction(model: Model, n: Any, b: Any) -> Any:
    """The fraction as a float64. None or a name picks one of O'Hagan's."""
    is_named = b is None or isinstance(b, str)
    if is_named:
        fractions = named_fractions(model, n)
        if b not in (None, *fractions):
            raise InputError(f"b must be a number or one of {', '.join(map(repr, fractions))}, not {b!r}.")
        b = fractions[b or "minimal"]
    if is_traced((n, b)):
        return check_scalar(b, "b")
    floor = float(model.smallest_count(n))
    number = as_floats([b], "b")[0] if np.ndim(b) == 0 else check_scalar(b, "b")
    if not floor / n.sum() < number <= 1:
        raise InputError(
            f"{'The default or named ' * is_named}b = {number:g} is outside the range in which the integrals exist: "
            f"{floor:g}/{n.sum():.0f} = {floor / n.sum():.6g} < b <= 1. "
            f"Choose b in that range, such as {min(2 * floor / n.sum(), 1) or 1:.4g}."
        )
    return number


def named_fractions(model: Model, n: Any) -> dict[str, Any]:
    """O'Hagan's three fractions: m/n, max(m, log n)/n and max(m, √n)/n."""
    xp = n.__array_namespace__()
    total, m = n.sum(), model.default_count(len(n))
    counts = {"minimal": m, "log": xp.maximum(m, xp.log(total)), "sqrt": xp.maximum(m, xp.sqrt(total))}
    return {name: count / total for name, count in counts.items()}


def why_unavailable(model: Model, method: str, groups: int, is_summary: bool = False) -> str | None:
    """Why a method does not exist here and which to use, or None if it does."""
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}; choose from {', '.join(METHODS)}.")
    name, label = type(model).__name__, method.upper()
    if method == "fbf":
        return None
    if is_summary:
        return f"The {label} needs raw data to form training samples; with summary statistics use fbf."
    if type(model).training_marginals is Model.training_marginals:
        return f"{name} defines no training marginals, which the {label} needs; use fbf."
    if groups > model.max_training_groups:
        return f"The {label} of {name} is limited to {model.max_training_groups} groups; use fbf."
    if method == "aibf" and (model.union != (1,) or hypothesis_count(model, groups) != 2):
        other = "eibf or mibf" if model.union else "mibf or gibf"
        return f"The AIBF needs two nested hypotheses, and those of {name} are not nested; use {other}."
    if method == "eibf" and model.union is None:
        return f"The EIBF needs a hypothesis that encompasses all others, and {name} has none; use mibf or gibf."
    return None


def check_methods(methods: Any) -> tuple[str, ...]:
    """One or several names of methods, each once."""
    names = tuple(
        dict.fromkeys(
            str(name).lower() for name in np.atleast_1d(list(methods) if isinstance(methods, set) else methods)
        )
    )
    if not names or not set(names) <= set(METHODS):
        raise InputError(f"methods is {methods!r}; choose one or more from {', '.join(METHODS)}.")
    return names


def require_fbf_for_fraction(methods: tuple[str, ...], b: Any) -> None:
    if b is not None and "fbf" not in methods:
        raise InputError("b belongs to the FBF, which is not among the methods; add fbf, or omit b.")


def require_method(model: Model, method: str, groups: int, is_summary: bool = False) -> None:
    if reason := why_unavailable(model, method, groups, is_summary):
        raise MethodUnavailableError(reason)
