"""The design of a study: its checked arguments, and their description as plain values."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbf._analysis.stopping import StopAt, check_stop
from jaxbf._arguments import check_count, check_hypothesis, check_probability, check_scalar, check_threshold
from jaxbf._engine.capture import Captured
from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._factors import core
from jaxbf._factors.availability import (
    FRACTIONAL,
    METHODS,
    check_methods,
    require_fbf_for_fraction,
    require_jzs_for_scale,
    require_method,
    why_unavailable,
)
from jaxbf._inputs.checks import check_sizes
from jaxbf._inputs.fractions import DEFAULT, check_fraction
from jaxbf._inputs.kinds.rows import require_family
from jaxbf._inputs.kinds.trials import TrialData
from jaxbf._protocol.capabilities import OwnSizes, RowTraining
from jaxbf._protocol.mathematics import defines
from jaxbf._protocol.model import Model, hypothesis_count, with_parameters
from jaxbf._protocol.reporting import Decisions
from jaxbf._protocol.sample import Sample
from jaxbf._result import check_prior
from jaxbf._studies import grid
from jaxbf._studies.own_methods import capture_method, function_name, is_test, split_methods
from jaxbf._studies.truths.censoring import describe_censoring
from jaxbf._studies.truths.drawing import DataGenerator, describe_truth, open_stream, several_true, true_index
from jaxbf._studies.truths.parameters import NOT_DIFFERENTIABLE
from jaxbf._studies.truths.proposals import describe_proposal
from jaxbf._studies.truths.ready_data import ReadyData
from jaxbf._training.options import Options

MAX_REPLICATES = 2**32 - 1
# By default, a replicate's integrals are computed again with more nodes if the error in log B exceeds this.
TOLERANCE = 1e-5
# The defaults of max_training_samples and subset_size for linear models, far lower than in a single analysis.
_ROW_SETS = 4096, 4096


class Look(NamedTuple):
    """The groups' sizes at one analysis, with the fraction there. A design of fixed size has one look.

    ``b`` is the name of a fraction, and not a number, if it depends on each replicate's events or counts.
    """

    sizes: tuple[int, ...]
    b: float | list[float] | str


class Cell(NamedTuple):
    """One truth with its sizes, censoring and fraction, and the models that share its data and integrals.

    Attributes:
        factors, tests: The built-in methods.
        own: The user's methods by name, each traced for the last look.
        functions: The same methods as the user gave them.
        described: The cell's entry in the stored format, with every key that a cell can take from the study.
    """

    truth: Any
    stream: DataGenerator
    models: tuple[Model, ...]
    looks: tuple[Look, ...]
    factors: tuple[str, ...]
    tests: tuple[str, ...]
    own: dict[str, Captured]
    functions: dict[str, Any]
    options: Options
    described: dict[str, Any]

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.looks[-1].sizes

    @property
    def order(self) -> int:
        model = self.models[0]
        return model.study_order if self.options.order is None else self.options.nodes(model)


# The keys that format 1 has once for the whole study. A cell repeats those in which it differs from the first cell.
_SHARED = "model", "model_parameters", "methods", "tests", "prior", "order", "max_training_samples", "subset_size"


@dataclass(frozen=True)
class Design:
    """Everything that decides the result of each replicate, and how it is tallied."""

    cells: tuple[Cell, ...]
    is_grid: bool
    seed: int
    threshold: float
    alpha: float
    precision: str
    summary_only: bool
    tolerance: float
    common_random: bool

    def describe(self) -> dict[str, Any]:
        """Return the ``study`` object of the stored format. Options that are not in use are left out."""
        shared = {key: self.cells[0].described[key] for key in _SHARED}
        cells = [
            {key: value for key, value in cell.described.items() if key not in shared or shared[key] != value}
            for cell in self.cells
        ]
        settings = {name: getattr(self, name) for name in ("seed", "threshold", "alpha", "precision", "summary_only")}
        settings |= {"tolerance": self.tolerance} if self.tolerance != TOLERANCE else {}
        settings |= {"common_random": True} if self.common_random else {}
        return shared | {"cells": cells, "grid": self.is_grid} | settings


class _Data(NamedTuple):
    """What a cell's data are, whichever models analyse them."""

    truth: Any
    stream: DataGenerator
    described: dict[str, Any]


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
    stop: Any = None,
    proposal: Any = None,
    common_random: bool = False,
    old_defaults: bool = False,
) -> Design:
    models = grid.model_axis(model)
    if old_defaults:
        models = models.mapped(lambda own: tuple(with_parameters(one, {"_has_old_defaults": True}) for one in own))
    fractions = grid.axis(b, False)
    if is_traced(
        [[entry.value for entry in (*models.entries, *fractions.entries)], prior, threshold, alpha]
    ) or is_traced(options and options.scale):
        raise InputError(NOT_DIFFERENTIABLE)
    if precision not in ("float64", "float32"):
        raise InputError(f'precision must be "float64" or "float32", not {precision!r}.')
    truths, seed, stop = grid.truth_axis(truth), check_count(seed, "seed", 0), check_stop(stop)
    axes = {
        "truth": truths,
        "sizes": grid.size_axis(sizes, models, truths),
        "censoring": grid.axis(censoring, isinstance(censoring, list | tuple)),
        "b": fractions,
        "model": models,
    }
    grid.require_size(axes)
    for entry, n in itertools.product(models.entries, axes["sizes"].entries):
        check_sizes(entry.value[0], tuple(str(group + 1) for group in range(len(n.value))), np.array(n.value))
    labels = [entry.label for axis in axes.values() for entry in axis.entries if entry.label is not None]
    grid.require_known_labels(true_hypothesis, labels)
    threshold = _threshold(threshold, stop)

    data = {
        (one.place, n.place, scheme.place): _data(
            one.value, n.value, scheme.value, _proposal(proposal, one, truths), seed, nested, bool(common_random)
        )
        for one, n, scheme in itertools.product(*(axes[name].entries for name in ("truth", "sizes", "censoring")))
    }
    asked, functions = (None, {}) if methods is None else split_methods(methods)
    chosen = _methods([entry.value[0] for entry in models.entries], list(data.values()), asked, functions, stop)
    require_jzs_for_scale(tuple(method for factors, _ in chosen for method in factors), options and options.scale)
    cells = []
    for entries in itertools.product(*(axis.entries for axis in axes.values())):
        one, n, scheme, fraction, variants = entries
        own = {name: entry.label for name, entry in zip(axes, entries, strict=True) if entry.label is not None}
        named = grid.named_truth(true_hypothesis, list(own.values()), one.place, len(truths.entries))
        if isinstance(one.value, functools.partial):
            own.setdefault("truth", function_name(one.value))
        source, (factors, tests) = data[one.place, n.place, scheme.place], chosen[variants.place]
        cell = _cell(source, variants.value, fraction.value, factors, tests, functions, options or Options(), stop)
        cells.append(cell._replace(described=_described(cell, prior, named, stop) | ({"labels": own} if own else {})))
    return Design(
        tuple(cells),
        any(axis.is_grid for axis in axes.values()),
        seed,
        threshold,
        check_probability(alpha, "alpha"),
        precision,
        bool(summary_only),
        _tolerance(tolerance),
        bool(common_random),
    )


def single_truth(design: Design) -> int:
    """Return the index of the true hypothesis in a design of one scenario.

    If design priors decide it for each replicate, the index is the number of hypotheses, as in the outcomes.
    """
    cell = design.cells[0]
    if len(design.cells) * len(cell.models) > 1:
        raise InputError("This takes one model, one true distribution and one set of sizes, not a grid.")
    if (true := cell.described["true"][0]) is not None:
        return true
    if not cell.stream.has_priors:
        raise unknown_truth(cell)
    return len(cell.described["prior"])


def unknown_truth(cell: Cell) -> InputError:
    return InputError(
        f"{type(cell.models[0]).__name__} cannot tell which hypothesis holds for this distribution; "
        'name it, as in true_hypothesis="H1".'
    )


def _threshold(threshold: Any, stop: StopAt | None) -> float:
    value = check_threshold(threshold)
    if stop is not None and value != 10 and not np.array_equal(value, stop.threshold):
        raise InputError("A sequential design takes its thresholds from StopAt; omit threshold=.")
    return value


def _tolerance(tolerance: Any) -> float:
    if not (number := float(check_scalar(tolerance, "tolerance"))) > 0:
        raise InputError(
            f"tolerance is {tolerance!r}; it is an error in log B, so give a positive number such as 1e-5."
        )
    return number


def _proposal(proposal: Any, truth: grid.Entry, truths: grid.Axis) -> Any:
    """Return the proposal for this truth. A dict gives one for some of the truths, by their labels."""
    if not isinstance(proposal, Mapping):
        return proposal
    entries, labels = grid.axis(proposal, False).entries, [entry.label for entry in truths.entries]
    if unknown := [entry.label for entry in entries if entry.label not in labels]:
        raise InputError(f"proposal has the key {unknown[0]!r}; its keys must be the labels of a dict of truths.")
    return next((entry.value for entry in entries if entry.label == truth.label), None)


def _data(
    truth: Any, sizes: tuple[int, ...], scheme: Any, proposal: Any, seed: int, nested: bool, common: bool
) -> _Data:
    truth = truth.cut(sizes) if isinstance(truth, ReadyData) else truth
    described = describe_truth(truth, len(sizes)) | {"sizes": list(sizes)}
    if scheme is not None:
        described["censoring"] = describe_censoring(scheme, len(sizes))
    if proposal is not None:
        described["proposal"] = describe_proposal(proposal, truth, len(sizes))
    return _Data(truth, open_stream(described, seed, truth, nested=nested, common_random=common), described)


def _methods(
    models: list[Model], data: list[_Data], asked: list[str] | None, functions: dict[str, Any], stop: StopAt | None
) -> list[tuple[tuple[str, ...], tuple[str, ...]]]:
    """Return the Bayes factors and the classical tests of each model. Among unlike models, each runs those it has."""
    bound = [[(one.stream.bound(model), one.stream) for one in data] for model in models]
    for own, stream in itertools.chain(*bound):
        sample = stream.blank(own)
        for name in ("event", "exposure", "trials") if stream.covariates is not None and own.has_covariates else ():
            if getattr(sample, name) is not None:
                require_family(own, name)
        if sample.trials is not None:
            TrialData.require_container(own)
        if own.extra_column == "se" and sample.se is None:
            raise InputError(
                "A meta-analysis needs standard errors; take jaxbf.RandomEffects, or return jaxbf.Effects."
            )
        if stream.is_censored and not defines(own, "censored_marginals") and not own.has_covariates:
            raise InputError(
                f"{type(own).__name__} cannot take censored values; omit the censoring, or use a lifetime test."
            )
    if any(len({hypothesis_count(own, len(stream.n)) for own, stream in cells}) > 1 for cells in bound):
        raise InputError("The sizes give different numbers of hypotheses; run one study for each number of groups.")
    factors = [[m for m in METHODS if not any(why_unavailable(own, m, s.n) for own, s in cells)] for cells in bound]
    if asked is None:
        usual = [[m for m in METHODS if all(own.runs_by_default(m) for own, _ in cells)] for cells in bound]
        return [
            (tuple(m for m in own if m in default and (stop is None or m in FRACTIONAL)), ())
            for own, default in zip(factors, usual, strict=True)
        ]
    tests = [name for name in asked if name not in METHODS]
    wanted = check_methods([name for name in asked if name not in tests] or ["fbf"] * bool(tests or functions))
    if clash := [name for name in functions if name in (*METHODS, *tests)]:
        raise InputError(f'{clash[0]!r} is a built-in method; give your function another name, as in {{"mine": f}}.')
    for cells, available in zip(bound, factors, strict=True):
        for method in wanted:
            if not any(method in one for one in factors) or not set(wanted) & set(available):
                for model, stream in cells:
                    require_method(model, method, stream.n)
    known = [_known_tests(cells) if tests else [] for cells in bound]
    if unknown := [name for name in tests if not any(name in own for own in known)]:
        names = dict.fromkeys([*METHODS, *itertools.chain(*known)])
        raise InputError(f"There is no method {unknown[0]!r} here; choose from {', '.join(names)}.")
    return [
        (tuple(m for m in wanted if m in own), tuple(name for name in tests if name in own_tests))
        for own, own_tests in zip(factors, known, strict=True)
    ]


def _known_tests(cells: list[tuple[Model, DataGenerator]]) -> list[str]:
    """Return the classical tests that a model has in all its cells."""
    found = [
        _test_names(model._retraced(sample), sample) for model, stream in cells for sample in [stream.blank(model)]
    ]
    return [name for name in found[0] if all(name in other for other in found)]


# The names are returned as a dict's keys, which the compilation cache saves, so that a later process need not trace.
@CachedJit
def _test_names(model: Model, sample: Sample) -> dict[str, None]:
    return dict.fromkeys(core.classical_tests(model, core.reduced(model, sample, jnp.int32(0)).statistics))


def _cell(
    data: _Data,
    variants: tuple[Model, ...],
    b: Any,
    factors: tuple[str, ...],
    tests: tuple[str, ...],
    functions: dict[str, Any],
    options: Options,
    stop: StopAt | None,
) -> Cell:
    stream, sizes = data.stream, tuple(data.described["sizes"])
    models = tuple(stream.bound(variant).for_methods(factors) for variant in variants)
    model = models[0]
    require_fbf_for_fraction(factors, b)
    b = b if set(FRACTIONAL) & set(factors) else 1
    looks = [Look(sizes, _fraction(model, stream, sizes, b))]
    if stop is not None:
        earlier = stop._looks(model, sizes)[:-1]
        if stop.start is None:
            earlier = [n for n in earlier if not any(why_unavailable(model, method, n) for method in factors)]
        try:
            for method, first in itertools.product(factors, earlier[:1]):
                require_method(model, method, first)
            looks[:0] = [Look(n, _fraction(model, stream, n, b)) for n in earlier]
        except InputError as error:
            raise InputError(
                f"At the first look the sizes are {earlier[0]}. {error} Or raise StopAt's start."
            ) from None
    own = {name: own_method(name, function, model, stream, sizes) for name, function in functions.items()}
    options = options.with_defaults(*_ROW_SETS) if isinstance(model, RowTraining) else options
    return Cell(data.truth, stream, models, tuple(looks), factors, tests, own, functions, options, data.described)


def own_method(name: str, function: Any, model: Model, stream: DataGenerator, sizes: tuple[int, ...]) -> Captured:
    return capture_method(name, function, stream.blank(model), sizes, hypothesis_count(model, len(sizes)))


def _fraction(model: Model, stream: DataGenerator, sizes: tuple[int, ...], b: Any) -> Any:
    # No replicate has more events than values, and counts and trials can be any number.
    is_unbounded = model.counted or stream.blank(model).trials is not None
    is_unbounded |= isinstance(model, OwnSizes) and not model._has_old_defaults
    fraction = check_fraction(model, np.array(sizes) * (1e9 if is_unbounded else 1.0), b).tolist()
    if not (stream.is_censored or is_unbounded) or not (b is None or isinstance(b, str)):
        return fraction
    return b or ("minimal" if model._has_old_defaults or len(sizes) == 1 else DEFAULT)


def _described(cell: Cell, prior: Any, named: Any, stop: StopAt | None) -> dict[str, Any]:
    """Return the cell's description, with its models, its methods and its true hypothesis."""
    model, hypotheses = cell.models[0], hypothesis_count(cell.models[0], len(cell.sizes))
    limit, drawn, _ = cell.options.limits(model)
    own_tests = [name for name, method in cell.own.items() if is_test(method)]
    found = cell.described | {
        "b": cell.looks[-1].b,
        "true": [_true(one, cell) if named is None else check_hypothesis(named, hypotheses) for one in cell.models],
        "picks": describe_picks(model, cell.tests, len(own_tests), hypotheses),
        "null": null_hypothesis(model, hypotheses),
        "model": type(model).__name__,
        "model_parameters": [_parameters(one) for one in cell.models],
        "methods": [*cell.factors, *(name for name in cell.own if name not in own_tests)],
        "tests": [*cell.tests, *own_tests],
        "prior": check_prior(prior, hypotheses).tolist(),
        # The default order is left out, so that a release can improve it and still resume.
        "order": None if cell.options.order is None else cell.order,
        "max_training_samples": limit,
        "subset_size": drawn,
    }
    if named is None:
        found |= several_true(cell.models, cell.stream.law)
    if "jzs" in cell.factors and (scale := cell.options.prior_scale(model, len(cell.sizes))) is not None:
        found["scale"] = float(scale)
    if stop is not None:
        thresholds = [value if value < math.inf else None for value in stop._thresholds(hypotheses).tolist()]
        looks = [list(look.sizes) for look in cell.looks]
        found["stop"] = {"thresholds": thresholds, "looks": looks, "first_b": cell.looks[0].b}
    return found


def _true(model: Model, cell: Cell) -> int | None:
    """Return the hypothesis that holds for every replicate, or None if that is unknown or design priors decide it."""
    if (law := cell.stream.law) is not None:
        return None if law.priors else true_index(model, law, law.values)
    if hasattr(cell.truth, "_by_group"):
        return model.true_hypothesis(cell.described["name"], cell.truth._by_group(len(cell.sizes)))
    return None


def null_hypothesis(model: Model, hypotheses: int) -> int | None:
    """Return the hypothesis that the model's overall classical test takes for its null, if there is one."""
    return model.decisions(None, hypotheses).unrejected


def describe_picks(model: Model, tests: Any, own_tests: int, hypotheses: int) -> list[list[int | None]]:
    """Return the `Decisions` of each test. A user's own p-value counts as an overall test without a direction."""
    overall = model.decisions(None, hypotheses)
    unsigned = overall if overall.negative == overall.positive else Decisions(overall.unrejected)
    return [list(picks) for picks in [*(model.decisions(test, hypotheses) for test in tests), *[unsigned] * own_tests]]


def _parameters(model: Any) -> dict[str, Any]:
    """Return the model's fields that JSON can hold. A checkpoint compares its functions by their results instead."""
    fields = dataclasses.fields(model) if dataclasses.is_dataclass(model) else ()
    values = {field.name: getattr(model, field.name) for field in fields}
    if model.is_constrained:
        values = {name: "; ".join(map(str, v)) if isinstance(v, tuple) else v for name, v in values.items()}
    return {
        name: float(v) if isinstance(v, float) else v for name, v in values.items() if isinstance(v, float | int | str)
    }
