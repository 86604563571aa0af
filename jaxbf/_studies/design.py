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
from jaxbf._checks import check_sizes, require_drawn
from jaxbf._engine.compiling import CachedJit, Captured
from jaxbf._engine.settings import is_traced
from jaxbf._errors import InputError
from jaxbf._factors import core
from jaxbf._factors.availability import (
    FRACTIONAL,
    INTRINSIC,
    METHODS,
    check_methods,
    require_method,
    require_used,
    usual_method,
    why_unavailable,
)
from jaxbf._factors.fractions import DEFAULT, check_fraction
from jaxbf._protocol.capabilities import OwnSizes, RowTraining
from jaxbf._protocol.model import Model, hypothesis_count, with_parameters
from jaxbf._protocol.reporting import Decisions
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.truth import Truth
from jaxbf._result import check_prior
from jaxbf._studies import grid
from jaxbf._studies.own_methods import capture_method, function_name, is_test, split_methods
from jaxbf._studies.truths.drawing import (
    DataGenerator,
    Streams,
    describe_censoring,
    describe_proposal,
    open_stream,
    several_true,
)
from jaxbf._studies.truths.parameters import NOT_DIFFERENTIABLE
from jaxbf._training.sampling import Options

MAX_REPLICATES = 2**32 - 1
# By default, a replicate's integrals are computed again with more nodes if the error in log B exceeds this.
TOLERANCE = 1e-5
# The defaults of max_training_samples and subset_size for linear models, far lower than in a single analysis.
_ROW_SETS = 4096, 4096
# Those for the built-in tests that integrate each training sample, where the others read a table.
_INTEGRATED_SAMPLES = 20_000, 5000


class Look(NamedTuple):
    """The groups' sizes at one analysis, with the fraction there. A design of fixed size has one look.

    ``b`` is the name of a fraction, and not a number, if it depends on each replicate's events or counts.
    """

    sizes: tuple[int, ...]
    b: float | list[float] | str


class Data(NamedTuple):
    """A cell's data, whichever models analyse them. ``described`` decides their random numbers, and is stored."""

    truth: Truth
    stream: DataGenerator
    described: dict[str, Any]


class Cell(NamedTuple):
    """One truth with its sizes, censoring, fraction and stopping rule, and the models that share its data.

    Attributes:
        factors, tests: The built-in methods.
        own: The user's methods by name, each traced for the last look.
        functions: The same methods as the user gave them.
        true: For each model, the hypothesis that holds in every replicate, or None.
        holds: For each model, a flag for each true hypothesis if there are several, and otherwise None.
        labels: The cell's labels on the axes of the grid.
    """

    data: Data
    models: tuple[Model, ...]
    looks: tuple[Look, ...]
    stop: StopAt | None
    factors: tuple[str, ...]
    tests: tuple[str, ...]
    own: dict[str, Captured]
    functions: dict[str, Any]
    options: Options
    prior: Any = None
    true: tuple[int | None, ...] = ()
    holds: list[list[bool]] | None = None
    labels: dict[str, Any] | None = None

    @property
    def stream(self) -> DataGenerator:
        return self.data.stream

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.looks[-1].sizes

    @property
    def hypotheses(self) -> int:
        return len(self.prior)

    @property
    def order(self) -> int:
        model = self.models[0]
        return model.study_order if self.options.order is None else self.options.nodes(model)

    @property
    def scale(self) -> Any:
        return self.options.prior_scale(self.models[0], len(self.sizes)) if "jzs" in self.factors else None

    def describe(self) -> dict[str, Any]:
        """Return the cell's entry in the stored format, with every key that a cell can take from the study."""
        model, (limit, drawn, _) = self.models[0], self.options.limits(self.models[0])
        own_tests = [name for name, method in self.own.items() if is_test(method)]
        found = self.data.described | {
            "b": self.looks[-1].b,
            "true": list(self.true),
            **describe_picks(model, self.tests, len(own_tests), self.hypotheses),
            "model": type(model).__name__,
            "model_parameters": [one.stored_parameters() for one in self.models],
            "methods": [*self.factors, *(name for name in self.own if name not in own_tests)],
            "tests": [*self.tests, *own_tests],
            "prior": self.prior.tolist(),
            # The default order is left out, so that a release can improve it and still resume.
            "order": None if self.options.order is None else self.order,
            "max_training_samples": limit,
            "subset_size": drawn,
        }
        optional = {"holds": self.holds, "scale": self.scale and float(self.scale), "labels": self.labels}
        if self.stop is not None:
            thresholds = [x if x < math.inf else None for x in self.stop._thresholds(self.hypotheses).tolist()]
            looks = [list(look.sizes) for look in self.looks]
            optional["stop"] = {"thresholds": thresholds, "looks": looks, "first_b": self.looks[0].b}
        return found | {key: value for key, value in optional.items() if value}


# The keys that format 1 has once for the whole study. A cell repeats those in which it differs from the first cell.
_SHARED = "model", "model_parameters", "methods", "tests", "prior", "order", "max_training_samples", "subset_size"


@dataclass
class Design:
    """Everything that decides the result of each replicate, and how it is tallied."""

    cells: tuple[Cell, ...]
    is_grid: bool
    streams: Streams
    threshold: float = 10.0
    alpha: float = 0.05
    precision: str = "float64"
    summary_only: bool = False
    tolerance: float = TOLERANCE

    def __post_init__(self) -> None:
        self.threshold, self.alpha = check_threshold(self.threshold), check_probability(self.alpha, "alpha")
        if self.threshold != 10 and not all(
            np.array_equal(self.threshold, cell.stop.threshold) for cell in self.cells if cell.stop
        ):
            raise InputError("A sequential design takes its thresholds from StopAt; omit threshold=.")
        if self.precision not in ("float64", "float32"):
            raise InputError(f'precision must be "float64" or "float32", not {self.precision!r}.')
        if not (tolerance := float(check_scalar(self.tolerance, "tolerance"))) > 0:
            raise InputError(
                f"tolerance is {self.tolerance!r}; it is an error in log B, so give a positive number such as 1e-5."
            )
        self.summary_only, self.tolerance = bool(self.summary_only), tolerance

    def _settings(self) -> dict[str, Any]:
        found = {name: getattr(self, name) for name in ("threshold", "alpha", "precision", "summary_only")}
        found |= {"seed": self.streams.seed} | ({} if self.streams.is_old else {"streams": 3})
        found |= {"tolerance": self.tolerance} if self.tolerance != TOLERANCE else {}
        return found | ({"common_random": True} if self.streams.is_common else {})

    def entry(self, cell: Cell) -> dict[str, Any]:
        """Return a cell as the results know it, which is the same for a study that has run and one that is loaded."""
        return self._settings() | cell.describe()

    def describe(self) -> dict[str, Any]:
        """Return the ``study`` object of the stored format. Options that are not in use are left out."""
        entries = [cell.describe() for cell in self.cells]
        shared = {key: entries[0][key] for key in _SHARED}
        cells = [{key: value for key, value in own.items() if shared.get(key, ()) != value} for own in entries]
        return shared | {"cells": cells, "grid": self.is_grid} | self._settings()


def make_design(
    model: Any,
    truth: Any,
    sizes: Any,
    *,
    seed: Any,
    methods: Any,
    b: Any = None,
    prior: Any = None,
    true_hypothesis: Any = None,
    options: Options | None = None,
    nested: bool = False,
    censoring: Any = None,
    stop: Any = None,
    proposal: Any = None,
    common_random: bool = False,
    old_defaults: bool = False,
    old_streams: bool = False,
    **settings: Any,
) -> Design:
    """Return the design that these arguments of `simulate` describe. The ``settings`` are fields of `Design`."""
    models = grid.model_axis(model)
    if old_defaults:
        models = models.mapped(lambda own: tuple(with_parameters(one, {"_has_old_defaults": True}) for one in own))
    fractions, options = grid.axis(b, False), options or Options()
    stops, scales = (
        grid.axis(given, isinstance(given, list | tuple) or np.ndim(given) == 1) for given in (stop, options.scale)
    )
    if is_traced([models.values, fractions.values, scales.values, prior, settings]):
        raise InputError(NOT_DIFFERENTIABLE)
    truths, firsts = grid.truth_axis(truth), [variants[0] for variants in models.values]
    streams = Streams(check_count(seed, "seed", 0), old_streams, bool(common_random), nested)
    if len(kinds := {check_stop(rule) is None for rule in stops.values}) > 1:
        raise InputError("A grid of stopping rules cannot hold None. For a fixed size give StopAt(start=that size).")
    is_sequential = kinds == {False}
    sizes, schemes = grid.size_axis(sizes, firsts, truths), grid.axis(censoring, isinstance(censoring, list | tuple))
    axes = {"truth": truths, "sizes": sizes, "censoring": schemes}
    axes |= {"b": fractions, "stop": stops, "scale": scales, "model": models}
    grid.require_size(axes)
    for first, n in itertools.product(firsts, sizes.values):
        check_sizes(first, tuple(str(group + 1) for group in range(len(n))), np.array(n))
    grid.require_known_labels(
        true_hypothesis, [one for axis in axes.values() for one in axis.labels if one is not None]
    )
    proposals = _proposals(proposal, truths.labels)
    data = [
        (place, _data(one, n, scheme, proposals[place], streams, is_sequential))
        for (place, one), n, scheme in itertools.product(enumerate(truths.values), sizes.values, schemes.values)
    ]
    asked, functions = (None, {}) if methods is None else split_methods(methods)
    chosen = _methods(firsts, [source.stream for _, source in data], asked, functions, is_sequential)
    require_used(firsts[0], tuple(method for factors, _ in chosen for method in factors), scale=options.scale)
    cells = []
    for ((place, source), fraction, rule, scale, (variants, (factors, tests))), labels in zip(
        itertools.product(data, fractions.values, stops.values, scales.values, zip(models.values, chosen, strict=True)),
        itertools.product(*(axis.labels for axis in axes.values())),
        strict=True,
    ):
        own = {name: label for name, label in zip(axes, labels, strict=True) if label is not None}
        named = grid.named_truth(true_hypothesis, list(own.values()), place, len(truths.values))
        if isinstance(function := getattr(source.truth, "function", None), functools.partial):
            own.setdefault("truth", function_name(function))
        unlabelled = {"stop": stops.is_grid and repr(rule), "scale": scales.is_grid and scale}
        own = {name: grid.as_label(value) for name, value in unlabelled.items() if value} | own
        scaled = dataclasses.replace(options, scale=scale)
        cell = _cell(source, variants, fraction, factors, tests, functions, scaled, rule, old_streams)
        cells.append(_judged(cell, prior, named)._replace(labels=own))
    return Design(tuple(cells), any(axis.is_grid for axis in axes.values()), streams, **settings)


def single_truth(design: Design) -> int:
    """Return the index of the true hypothesis in a design of one scenario.

    If design priors decide it for each replicate, the index is the number of hypotheses, as in the outcomes.
    """
    cell = design.cells[0]
    if len(design.cells) * len(cell.models) > 1:
        raise InputError("This takes one model, one true distribution and one set of sizes, not a grid.")
    if (true := cell.true[0]) is not None:
        return true
    if not cell.stream.has_priors:
        raise unknown_truth(cell)
    return cell.hypotheses


def unknown_truth(cell: Cell) -> InputError:
    return InputError(
        f"{type(cell.models[0]).__name__} cannot tell which hypothesis holds for this distribution; "
        'name it, as in true_hypothesis="H1".'
    )


def _proposals(proposal: Any, labels: list[Any]) -> list[Any]:
    """Return the proposal for each truth. A dict gives one for some of the truths, by their labels."""
    if not isinstance(proposal, Mapping):
        return [proposal] * len(labels)
    laws, keys, _ = grid.axis(proposal, False)
    if unknown := [key for key in keys if key not in labels]:
        raise InputError(f"proposal has the key {unknown[0]!r}; its keys must be the labels of a dict of truths.")
    return [laws[keys.index(label)] if label in keys else None for label in labels]


def _data(truth: Truth, sizes: tuple[int, ...], scheme: Any, proposal: Any, streams: Streams, in_turn: bool) -> Data:
    truth = truth._for_sizes(sizes)
    described = truth._describe(len(sizes)) | {"sizes": list(sizes)}
    if scheme is not None:
        described["censoring"] = describe_censoring(scheme, len(sizes))
    if proposal is not None:
        described["proposal"] = describe_proposal(proposal, truth, len(sizes))
    return Data(truth, open_stream(described, truth, streams, in_turn), described)


def _judged(cell: Cell, prior: Any, named: Any) -> Cell:
    """Return the cell with its prior weights, and with the hypotheses that are true."""
    hypotheses, assumed = hypothesis_count(cell.models[0], len(cell.sizes)), cell.data.truth._assumed(len(cell.sizes))
    cell = cell._replace(prior=check_prior(prior, hypotheses))
    if named is not None:
        return cell._replace(true=(check_hypothesis(named, hypotheses),) * len(cell.models))
    true = tuple(assumed and model.true_hypothesis(*assumed) for model in cell.models)
    return cell._replace(true=true, holds=several_true(cell.models, assumed))


def _methods(
    models: list[Model],
    streams: list[DataGenerator],
    asked: list[str] | None,
    functions: dict[str, Any],
    is_sequential: bool,
) -> list[tuple[tuple[str, ...], tuple[str, ...]]]:
    """Return the Bayes factors and the classical tests of each model. Among unlike models, each runs those it has."""
    bound = [[(stream.bound(model), stream) for stream in streams] for model in models]
    for own, stream in itertools.chain(*bound):
        require_drawn(own, stream.blank(own))
    if any(len({hypothesis_count(own, len(stream.n)) for own, stream in cells}) > 1 for cells in bound):
        raise InputError("The sizes give different numbers of hypotheses; run one study for each number of groups.")
    factors = [[m for m in METHODS if not any(why_unavailable(own, m, s.n) for own, s in cells)] for cells in bound]
    if asked is None:
        usual = [[m for m in METHODS if all(own.runs_by_default(m) for own, _ in cells)] for cells in bound]
        return [
            (tuple(m for m in own if m in default and not (is_sequential and m in INTRINSIC)), ())
            for own, default in zip(factors, usual, strict=True)
        ]
    tests = [name for name in asked if name not in METHODS]
    wanted = check_methods(
        [name for name in asked if name not in tests] or [usual_method(bound[0][0][0])] * bool(tests or functions)
    )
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
    data: Data,
    variants: tuple[Model, ...],
    b: Any,
    factors: tuple[str, ...],
    tests: tuple[str, ...],
    functions: dict[str, Any],
    options: Options,
    stop: StopAt | None,
    is_old: bool,
) -> Cell:
    stream, sizes = data.stream, tuple(data.described["sizes"])
    models = tuple(stream.bound(variant).for_methods(factors) for variant in variants)
    model = models[0]
    require_used(model, factors, b)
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
    own = {name: capture_method(name, function, model, stream, sizes) for name, function in functions.items()}
    if isinstance(model, RowTraining):
        options = options.with_defaults(*_ROW_SETS)
    elif model.training_nodes() > 1 and not (model.holds_user_code() or stream.is_censored or is_old):
        options = options.with_defaults(*_INTEGRATED_SAMPLES)
    return Cell(data, models, tuple(looks), stop, factors, tests, own, functions, options)


def _fraction(model: Model, stream: DataGenerator, sizes: tuple[int, ...], b: Any) -> Any:
    # No replicate has more events than values, and counts and trials can be any number.
    is_unbounded = model.data_kind.sizes_are_counts or stream.blank(model).trials is not None
    is_unbounded |= isinstance(model, OwnSizes) and not model._has_old_defaults
    fraction = check_fraction(model, np.array(sizes) * (1e9 if is_unbounded else 1.0), b).tolist()
    if not (stream.is_censored or is_unbounded) or not (b is None or isinstance(b, str)):
        return fraction
    return b or ("minimal" if model._has_old_defaults or len(sizes) == 1 else DEFAULT)


def describe_picks(model: Model, tests: Any, own_tests: int, hypotheses: int) -> dict[str, Any]:
    """Return the `Decisions` of each test, and the hypothesis that the overall test takes for its null, if any.

    A user's own p-value counts as an overall test without a direction.
    """
    overall = model.decisions(None, hypotheses)
    unsigned = overall if overall.negative == overall.positive else Decisions(overall.unrejected)
    picks = [*(model.decisions(test, hypotheses) for test in tests), *[unsigned] * own_tests]
    return {"picks": list(map(list, picks)), "null": overall.unrejected}
