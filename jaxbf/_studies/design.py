"""The design of a study: its checked arguments, and their description as plain values."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbf._arguments import check_count, check_hypothesis, check_probability, check_scalar, check_threshold
from jaxbf._engine.compiling import CachedJit
from jaxbf._errors import InputError
from jaxbf._factors import core
from jaxbf._factors.availability import (
    FRACTIONAL,
    METHODS,
    check_methods,
    require_fbf_for_fraction,
    require_method,
    why_unavailable,
)
from jaxbf._inputs.checks import MAX_CELLS, check_model, check_sizes
from jaxbf._inputs.fractions import check_fraction
from jaxbf._protocol.capabilities import Censoring, RowTraining, has
from jaxbf._protocol.model import Model, hypothesis_count, parameters
from jaxbf._protocol.sample import Sample
from jaxbf._result import check_prior
from jaxbf._studies.censoring import describe_censoring
from jaxbf._studies.drawing import DataGenerator, describe_truth, open_stream
from jaxbf._training.options import Options

MAX_REPLICATES = 2**32 - 1
# By default, a replicate's integrals are computed again with more nodes if the error in log B exceeds this.
TOLERANCE = 1e-5
# The defaults of max_training_samples and subset_size for linear models, far lower than in a single analysis.
_ROW_SETS = 4096, 4096


class Cell(NamedTuple):
    """A true distribution with group sizes and a censoring scheme. All models of a study share a cell's data.

    ``b`` is the name of a fraction, and not a number, if it depends on each replicate's events or counts.
    """

    truth: Any
    sizes: tuple[int, ...]
    b: float | list[float] | str
    stream: DataGenerator
    censoring: dict[str, Any] | None


@dataclass(frozen=True)
class Design:
    """Everything that decides the result of each replicate, and how it is tallied."""

    models: tuple[Model, ...]
    cells: tuple[Cell, ...]
    is_grid: bool
    seed: int
    methods: tuple[str, ...]
    tests: tuple[str, ...]
    prior: np.ndarray
    threshold: float
    alpha: float
    true_hypothesis: int | None
    precision: str
    summary_only: bool
    options: Options
    tolerance: float

    @property
    def order(self) -> int:
        model = self.models[0]
        return model.study_order if self.options.order is None else self.options.nodes(model)

    def truth_index(self, model: Model, cell: Cell) -> int | None:
        if self.true_hypothesis is not None or not hasattr(cell.truth, "_by_group"):
            return self.true_hypothesis
        return cell.stream.bound(model).true_hypothesis(
            getattr(cell.truth, "__name__", type(cell.truth).__name__), cell.truth._by_group(len(cell.sizes))
        )

    def describe(self) -> dict[str, Any]:
        """Return the ``study`` object of the stored format."""
        cells = [
            describe_truth(cell.truth, len(cell.sizes))
            | {"sizes": list(cell.sizes), "b": cell.b, "true": [self.truth_index(m, cell) for m in self.models]}
            | ({"censoring": cell.censoring} if cell.censoring else {})
            for cell in self.cells
        ]
        limit, drawn, _ = self.options.limits(self.models[0])
        return {
            "model": type(self.models[0]).__name__,
            "model_parameters": [_parameters(model) for model in self.models],
            "cells": cells,
            "grid": self.is_grid,
            "seed": self.seed,
            "methods": list(self.methods),
            "tests": list(self.tests),
            "prior": self.prior.tolist(),
            "threshold": self.threshold,
            "alpha": self.alpha,
            "precision": self.precision,
            "summary_only": self.summary_only,
            # The default order is left out, so that a release can improve it and still resume.
            "order": None if self.options.order is None else self.order,
            "max_training_samples": limit,
            "subset_size": drawn,
        } | ({} if self.tolerance == TOLERANCE else {"tolerance": self.tolerance})


def make_design(
    model: Any,
    truth: Any,
    sizes: Any,
    *,
    seed: Any,
    methods: Any,
    b: Any = None,
    prior: Any = None,
    threshold: Any = 10.0,
    alpha: Any = 0.05,
    true_hypothesis: Any = None,
    precision: str = "float64",
    summary_only: bool = False,
    options: Options | None = None,
    nested: bool = False,
    censoring: Any = None,
    tolerance: Any = TOLERANCE,
) -> Design:
    models, many_models = _models(model)
    first, many_truths = models[0], isinstance(truth, list | tuple)
    size_grid, many_sizes = _sizes(first, sizes)
    cells, options = [], options or Options()
    seed = check_count(seed, "seed", 0)
    many_schemes = isinstance(censoring, list | tuple)
    for one, n, scheme in itertools.product(
        truth if many_truths else [truth], size_grid, censoring if many_schemes else [censoring]
    ):
        described = None if scheme is None else describe_censoring(scheme, len(n))
        stream = open_stream(one, n, seed, nested, described)
        cells.append(Cell(one, n, 1.0, stream, described))
    if not cells:
        raise InputError("The grid is empty; give at least one true distribution and one set of sizes.")
    bound = [cell.stream.bound(first) for cell in cells]
    factors, tests = _methods(bound, methods, [cell.sizes for cell in cells])
    require_fbf_for_fraction(factors, b)
    b = b if set(FRACTIONAL) & set(factors) else 1
    cells = [cell._replace(b=_fraction(own, cell.stream, b)) for own, cell in zip(bound, cells, strict=True)]
    _require_tests(bound, tests, cells)
    if has(first, RowTraining):
        options = options.with_defaults(*_ROW_SETS)
    if len(hypotheses := {hypothesis_count(own, len(cell.sizes)) for own, cell in zip(bound, cells, strict=True)}) > 1:
        raise InputError("The sizes give different numbers of hypotheses; run one study for each number of groups.")
    if precision not in ("float64", "float32"):
        raise InputError(f'precision must be "float64" or "float32", not {precision!r}.')
    q = hypotheses.pop()
    return Design(
        tuple(map(cells[0].stream.bound, models)),
        tuple(cells),
        many_models or many_truths or many_sizes or many_schemes,
        seed,
        factors,
        tests,
        check_prior(prior, q),
        check_threshold(threshold),
        check_probability(alpha, "alpha"),
        None if true_hypothesis is None else check_hypothesis(true_hypothesis, q),
        precision,
        bool(summary_only),
        options,
        _tolerance(tolerance),
    )


def single_truth(design: Design) -> int:
    """Return the index of the true hypothesis. The design must have exactly one scenario."""
    if len(design.cells) * len(design.models) > 1:
        raise InputError("This takes one model, one true distribution and one set of sizes, not a grid.")
    if (true := design.truth_index(design.models[0], design.cells[0])) is None:
        raise InputError(
            f"{type(design.models[0]).__name__} cannot tell which hypothesis holds for this distribution; "
            'name it, as in true_hypothesis="H1".'
        )
    return true


def _tolerance(tolerance: Any) -> float:
    if not (number := float(check_scalar(tolerance, "tolerance"))) > 0:
        raise InputError(
            f"tolerance is {tolerance!r}; it is an error in log B, so give a positive number such as 1e-5."
        )
    return number


def _models(model: Any) -> tuple[tuple[Model, ...], bool]:
    for name in parameters(model) if isinstance(model, Model) else ():
        if np.ndim(values := getattr(model, name)) == 1:
            return _models([dataclasses.replace(model, **{name: value}) for value in values])
    many = isinstance(model, list | tuple)
    models = tuple(map(check_model, model if many else [model]))
    if len({jax.tree.structure(one) for one in models}) != 1:
        raise InputError("The models of a study must be of one kind, and differ only in numbers such as mu0.")
    return models, many


def _sizes(model: Model, sizes: Any) -> tuple[list[tuple[int, ...]], bool]:
    def is_sequence(value: Any) -> bool:
        return (isinstance(value, Sequence) and not isinstance(value, str)) or np.ndim(value) > 0

    entries = list(sizes) if is_sequence(sizes) else [sizes]
    many = any(map(is_sequence, entries)) or (model.is_for_one_sample() and len(entries) > 1)
    grid = [
        tuple(check_count(n, "Each size", 1, MAX_CELLS) for n in (entry if is_sequence(entry) else [entry]))
        for entry in (entries if many else [entries])
    ]
    for n in grid:
        check_sizes(model, tuple(str(group + 1) for group in range(len(n))), np.array(n))
    return grid, many


def _methods(models: list[Model], methods: Any, grid: list[tuple[int, ...]]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the names of the Bayes factors and the names of the classical tests that ``methods`` asks for."""
    if methods is None:
        # Stored studies of the models without constraints have no AFBF, and must resume.
        usual = METHODS if models[0].union == () else METHODS[:-1]
        return tuple(
            m for m in usual if not any(why_unavailable(own, m, n) for own, n in zip(models, grid, strict=True))
        ), ()
    names = [str(name).lower() for name in ([methods] if isinstance(methods, str) else methods)]
    tests = tuple(dict.fromkeys(name for name in names if name not in METHODS))
    factors = check_methods([name for name in names if name not in tests] or ["fbf"] * bool(tests))
    for method, (model, sizes) in itertools.product(factors, zip(models, grid, strict=True)):
        require_method(model, method, sizes)
    return factors, tests


def _fraction(model: Model, stream: DataGenerator, b: Any) -> Any:
    if stream.is_censored and not has(model, Censoring):
        raise InputError(
            f"{type(model).__name__} cannot take censored values; omit the censoring, or use a lifetime test."
        )
    varies = stream.is_censored or model.counted
    # No replicate has more events than values, and counts can be any number.
    fraction = check_fraction(model, stream.n * (1e9 if model.counted else 1.0), b).tolist()
    return (b or "minimal") if varies and (b is None or isinstance(b, str)) else fraction


def _require_tests(models: list[Model], tests: tuple[str, ...], cells: list[Cell]) -> None:
    for model, cell in zip(models, cells, strict=True) if tests else ():
        sample = cell.stream.blank(model)
        known = _test_names(model._retraced(sample), sample)
        if unknown := [name for name in tests if name not in known]:
            raise InputError(f"There is no method {unknown[0]!r} here; choose from {', '.join([*METHODS, *known])}.")


# The names are returned as a dict's keys, which the compilation cache saves, so that a later process need not trace.
@CachedJit
def _test_names(model: Model, sample: Sample) -> dict[str, None]:
    return dict.fromkeys(core.classical_tests(model, core.reduced(model, sample, jnp.int32(0)).statistics))


def _parameters(model: Any) -> dict[str, Any]:
    """Return the model's fields that JSON can hold. A checkpoint compares its functions by their results instead."""
    fields = dataclasses.fields(model) if dataclasses.is_dataclass(model) else ()
    values = {field.name: getattr(model, field.name) for field in fields}
    if model.union == ():
        values = {name: "; ".join(v) if isinstance(v, tuple) else v for name, v in values.items()}
    return {
        name: float(v) if isinstance(v, float) else v for name, v in values.items() if isinstance(v, float | int | str)
    }
