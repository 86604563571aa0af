"""The axes of a study's grid. A list makes an axis, and a dict makes one whose entries have labels."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbf._arguments import check_count
from jaxbf._checks import require_few_groups
from jaxbf._errors import InputError
from jaxbf._protocol.columns import MAX_CELLS
from jaxbf._protocol.model import Model, check_model, parameters
from jaxbf._studies.truths.own_truths import ReadyData, are_groups, as_truth

MOST_SCENARIOS = 10_000


class Axis(NamedTuple):
    """The values of one argument, each with its label, which is None on an axis without labels.

    ``is_grid`` says whether it was given as several, even if there is only one.
    """

    values: list[Any]
    labels: list[Any]
    is_grid: bool

    def mapped(self, function: Any) -> "Axis":
        return self._replace(values=list(map(function, self.values)))


def _require_few(scenarios: int) -> None:
    if scenarios > MOST_SCENARIOS:
        raise InputError(
            f"The grid has at least {scenarios:,} scenarios, above the limit of {MOST_SCENARIOS:,}. Use a coarser "
            "grid, or run it in parts."
        )


def require_size(axes: dict[str, Axis]) -> None:
    """Raise an error if the grid is empty, or has too many scenarios."""
    if empty := [name for name, axis in axes.items() if not axis.values]:
        raise InputError(f"The grid is empty; give at least one value of {empty[0]}.")
    models = sum(map(len, axes["model"].values))
    _require_few(models * math.prod(len(axis.values) for name, axis in axes.items() if name != "model"))


def axis(given: Any, is_list: bool) -> Axis:
    _require_few(len(given) if is_list or isinstance(given, Mapping) else 1)
    if isinstance(given, Mapping):
        return Axis(list(given.values()), list(map(as_label, given)), True)
    values = list(given) if is_list else [given]
    return Axis(values, [None] * len(values), is_list)


def as_label(key: Any) -> Any:
    """Return a dict's key as a value that JSON can hold."""
    key = key.item() if isinstance(key, np.generic) else key
    if isinstance(key, tuple):
        return list(map(as_label, key))
    return key if isinstance(key, str | int) or (isinstance(key, float) and np.isfinite(key)) else str(key)


def as_given(label: Any) -> Any:
    """Return a stored label with tuples in place of JSON's lists."""
    return tuple(map(as_given, label)) if isinstance(label, list) else label


def model_axis(model: Any) -> Axis:
    """Return the axis of the models. An entry is a tuple of models that differ only in numbers, and share a cell."""
    found = axis(model, False).mapped(_variants)
    return found._replace(is_grid=found.is_grid or isinstance(model, list | tuple) or bool(_vector_parameter(model)))


def _vector_parameter(model: Any) -> str | None:
    names = parameters(model) if isinstance(model, Model) else ()
    return next((name for name in names if np.ndim(getattr(model, name)) == 1), None)


def _variants(model: Any) -> tuple[Model, ...]:
    if name := _vector_parameter(model):
        _require_few(len(getattr(model, name)))
        return _variants([dataclasses.replace(model, **{name: value}) for value in getattr(model, name)])
    models = tuple(map(check_model, model if isinstance(model, list | tuple) else [model]))
    if len({jax.tree.structure(one) for one in models}) != 1:
        raise InputError(
            "The models in a list must be of one kind, and differ only in numbers such as mu0. To compare unlike "
            'models, label them, as in {"pooled": jaxbf.Anova(), "welch": jaxbf.TwoNormalMeans()}.'
        )
    return models


def truth_axis(truth: Any) -> Axis:
    return axis(truth, isinstance(truth, list | tuple) and not are_groups(truth)).mapped(as_truth)


def size_axis(sizes: Any, models: list[Model], truths: Axis) -> Axis:
    if sizes is None:
        own = {truth.sizes if isinstance(truth, ReadyData) else None for truth in truths.values}
        if len(own) != 1 or None in own:
            raise InputError("Give sizes, the size of each group, as in sizes=(20, 20).")
        return axis(own.pop(), False)

    def checked(entry: Any) -> tuple[int, ...]:
        require_few_groups(len(entry) if _is_sequence(entry) else 1)
        return tuple(check_count(n, "Each size", 1, MAX_CELLS) for n in (entry if _is_sequence(entry) else [entry]))

    if all(model.data_kind.shares_rows for model in models):
        return _subjects(sizes, models, truths).mapped(checked)
    is_one_sample = all(model.is_for_one_sample() for model in models)
    is_list = _is_sequence(sizes) and (any(map(_is_sequence, sizes)) or (is_one_sample and len(sizes) > 1))
    return axis(sizes, is_list).mapped(checked)


def _subjects(sizes: Any, models: list[Model], truths: Axis) -> Axis:
    """Return the sizes of matched columns. One number counts the subjects, and a list of unequal ones is a grid."""
    columns = max([*(model.fewest_groups() for model in models), *(truth._groups() for truth in truths.values)])
    is_list = _is_sequence(sizes) and (any(map(_is_sequence, sizes)) or len(set(np.ravel(sizes))) > 1 or len(sizes) < 2)
    return axis(sizes, is_list).mapped(lambda entry: entry if _is_sequence(entry) else [entry] * columns)


def _is_sequence(value: Any) -> bool:
    return (isinstance(value, Sequence) and not isinstance(value, str)) or np.ndim(value) > 0


def named_truth(given: Any, labels: Sequence[Any], place: int, truths: int) -> Any:
    """Return what ``true_hypothesis`` says of the cell with these labels, or None if it says nothing.

    ``place`` is that of the cell's truth among all the ``truths``.
    """
    if isinstance(given, list | tuple):
        if len(given) != truths:
            raise InputError(f"true_hypothesis has {len(given)} entries for {truths} truths; give one for each.")
        return given[place]
    if not isinstance(given, Mapping):
        return given
    # A key that names more of the labels is the more specific, and wins.
    for key in sorted(given, key=lambda key: -len(_parts(key, labels))):
        matches = all(part in labels for part in _parts(key, labels))
        if matches and (found := named_truth(given[key], labels, place, truths)) is not None:
            return found
    return None


def require_known_labels(given: Any, labels: Sequence[Any]) -> None:
    """Raise an error if a key of ``true_hypothesis`` is no label of the grid, since it would be ignored."""
    for key, value in given.items() if isinstance(given, Mapping) else ():
        if not all(part in labels for part in _parts(key, labels)):
            known = f"Its labels are {', '.join(map(repr, labels))}." if labels else "Label the truths with a dict."
            raise InputError(f"true_hypothesis has the key {key!r}, which is no label of the grid. {known}")
        require_known_labels(value, labels)


def _parts(key: Any, labels: Sequence[Any]) -> list[Any]:
    label = as_label(key)
    return label if isinstance(label, list) and label not in labels else [label]
