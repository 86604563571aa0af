"""Every method that applies, on one data set."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxbf._analysis.report import Report
from jaxbf._checks import Checked, check_user_data
from jaxbf._display import by_sentence, from_log
from jaxbf._engine.settings import in_float64, to_numpy
from jaxbf._errors import InputError, Status
from jaxbf._factors import core
from jaxbf._factors.availability import (
    FRACTIONAL,
    INTRINSIC,
    check_methods,
    default_share,
    has_only_inequalities,
    methods_of,
    ranked_methods,
    require_used,
    why_unavailable,
)
from jaxbf._factors.fractions import check_fraction, training_share
from jaxbf._factors.problem import Problem, failure
from jaxbf._families.jzs import with_effect_prior
from jaxbf._protocol.capabilities import ConventionalPrior, RowTraining
from jaxbf._protocol.model import Model
from jaxbf._result import BayesFactors, check_prior
from jaxbf._training.sampling import Options

_DOMINATED = Status.CLOSE_PAIRS | Status.UNRELIABLE_SUBSET


@in_float64
def analyze(
    model: Model,
    data: Any,
    *,
    value: Any = None,
    group: Any = None,
    paired: Any = False,
    methods: Sequence[str] | str | None = None,
    b: Any = None,
    prior: Any = None,
    nan_policy: str = "raise",
    max_training_samples: int | None = None,
    subset_size: int | None = None,
    seed: int = 0,
    order: int | None = None,
    scale: Any = None,
    effect_prior: Any = None,
    **reading: Any,
) -> Report:
    """Check the data, run every method that applies, and return a report.

    Args:
        model: The test, such as ``GammaMeans()``.
        data: Groups as in `fbf`, summary statistics, a pandas or Polars frame, or the path of a file.
        value: For a frame in long form, the column of observations; in wide form, a list of columns.
        group: For a frame in long form, the column of labels.
        paired: True to test the differences of two groups. For a frame in long form, the column that matches the pairs.
        methods: Which methods to run. One that is named here and does not exist raises an error.
        b: The fraction, as in `fbf`.
        prior: Prior weights of the hypotheses; equal by default.
        nan_policy, max_training_samples, subset_size, seed, order: As in `aibf`.
        scale, effect_prior: The prior of the JZS factor, as in `jzs`. With ``effect_prior`` the report goes by it.
        **reading: For a frame or a file, the other options of `read`, such as ``event`` and ``exposure``.

    >>> import jaxbf
    >>> report = jaxbf.analyze(jaxbf.GammaMeans(), jaxbf.datasets.hail().data)
    >>> report.posterior("fbf").round(3)
    array([0.829, 0.171])
    """
    model = with_effect_prior(model, effect_prior, scale)
    checked = check_user_data(model, data, nan_policy, paired, value=value, group=group, **reading)
    model, names = checked.model, checked.names
    hypotheses = model.hypotheses(names)
    prior = check_prior(prior, len(hypotheses))
    unavailable = {
        m: why for m in methods_of(model) if (why := why_unavailable(model, m, checked.n, checked.is_summary))
    }
    caution = model.jzs_caution() if isinstance(model, ConventionalPrior) and "jzs" not in unavailable else None
    if caution and methods is None and scale is None and effect_prior is None:
        unavailable["jzs"] = f"{caution} It is left out unless you name it."
    lacking = {}
    if (
        methods is None
        and b is None
        and "fbf" not in unavailable
        and set(methods_of(model)) - {*unavailable, *FRACTIONAL}
    ):
        try:
            check_fraction(model, checked.informative, None)
        except InputError as error:
            lacking = {method: str(error) for method in FRACTIONAL if method in methods_of(model)}
    wanted = (
        tuple(m for m in methods_of(model) if m not in unavailable | lacking)
        if methods is None
        else check_methods(methods)
    )
    require_used(model, wanted, b, scale)
    problem = Problem(checked, Options(order, max_training_samples, subset_size, seed, scale))
    results = problem.evaluate(wanted, b)
    failed = {method: why for method in wanted if (why := failure(results[method].status))}
    for kind in (FRACTIONAL, INTRINSIC, ("jzs",)):
        alike = [method for method in failed if method in kind]
        failed |= dict.fromkeys(alike, why) if alike and (why := problem.divergence(results[alike[0]])) else {}
    if len(failed) == len(wanted):
        raise InputError(f"The {wanted[0].upper()} cannot be computed. {failed[wanted[0]]}")
    failed |= lacking
    results = {method: results[method] for method in wanted if method not in failed}

    statistics = to_numpy(problem.prepared.statistics)
    with np.errstate(all="ignore"):
        cautions = [*model.cautions(statistics, names), *heaping(checked)] if not checked.events else []
        if not checked.is_summary:
            cautions += [*model.cautions_on_values(checked.groups(), names), *two_values(checked)]
        cautions += [caution] if caution and "jzs" in results else []
        tests = core.classical_tests(model, statistics)
    troubles = {f: f"No result. {why}" for f, why in failed.items()}
    troubles |= {method: status_in_words(problem, int(r.status)) for method, r in results.items() if r.status}
    advice = _advice(checked, results, unavailable if methods is None else {})
    # The AFBF and the JZS factor differ from the others by design.
    rivals = {method: result for method, result in results.items() if method not in ("afbf", "jzs")}
    conflicts = tuple(disagreement({method: r for method, r in rivals.items() if method not in model.biased}))
    faults, ranked = problem.objections(), ranked_methods(model, checked.informative, b is None)
    warnings = (*faults, *checked.warnings, *cautions, *by_sentence(troubles.items()), *conflicts)
    advice += () if conflicts else tuple(disagreement(rivals))
    # An average that a few training samples dominate gives way to one that they do not.
    leading = min(results, key=lambda method: (bool(results[method].status & _DOMINATED), ranked.index(method)))
    has_fit = model.is_constrained and leading in FRACTIONAL
    fit, complexity = problem.log_marginals(results[leading]) if has_fit else (None, None)
    return Report(
        model=model,
        groups=names,
        sizes=checked.sizes,
        hypotheses=hypotheses,
        prior=prior,
        _results=results,
        unavailable=unavailable | failed,
        warnings=tuple(dict.fromkeys(warnings)),
        notes=(*_notes_on_data(checked), *advice),
        classical=tests,
        events=tuple(int(seen.sum()) for seen in checked.columns.get("event", ())) or None,
        log_fit=fit,
        log_complexity=complexity,
        _data=(statistics, checked.groups()),
        _leading=results[leading],
        _share=_share_for_prior(checked, results[leading]),
        _objections=tuple(faults),
        _log_m={m: problem.log_marginals(r)[0] for m, r in results.items()} if model.directions() else None,
        _advice=advice,
    )


def _share_for_prior(checked: Checked, result: BayesFactors) -> float:
    """Return the share of the data that a result spends on its prior. A centred prior for inequalities spends none."""
    model, n = checked.model, checked.informative
    if result.method == "jzs" or (result.method == "afbf" and has_only_inequalities(model, len(n))):
        return 0.0
    return default_share(model, n) if result.b is None else training_share(model, n, result.b)


def _notes_on_data(checked: Checked) -> list[str]:
    """Return the notes on how the data were read, and on what was left out."""
    of_kind = () if checked.is_summary else checked.model.data_kind.notes(checked.names, checked.data, checked.columns)
    notes = [*checked.notes, *of_kind]
    if checked.omitted:
        notes.append(f"{checked.omitted:,} missing value{'s were' if checked.omitted > 1 else ' was'} omitted.")
    return notes


def _advice(checked: Checked, results: dict[str, BayesFactors], unavailable: dict[str, str]) -> tuple[str, ...]:
    """Return the notes on the model, on training samples and on the methods left out."""
    notes = list(checked.model.advice())
    if "afbf" in results and checked.model.has_orderings():
        notes.append(
            "The AFBF credits an ordering for ruling out the others, while the FBF of one that the data clearly obey "
            "tends to 1 against the unconstrained model. In small samples the AFBF overstates the evidence against an "
            "equality, so it leads only where no hypothesis has one."
        )
    if any(result.training_left_out for result in results.values()):
        cause = "ties or collinear rows" if isinstance(checked.model, RowTraining) else "ties"
        notes.append(f"Training samples are left out when {cause} make one of their marginals infinite.")
    if any(result.subsampled for result in results.values()):
        notes.append(
            "There are too many training samples to list, so a seeded random subset was used. The error "
            "includes four Monte Carlo standard errors; raise the subset size to lower it."
        )
    if checked.is_summary and "raw data" in unavailable.get("mibf", ""):
        unavailable = {"": "The intrinsic Bayes factors need raw data, and not only summary statistics."} | {
            method: why for method, why in unavailable.items() if method not in INTRINSIC
        }
    return *notes, *dict.fromkeys(unavailable.values())


# The diagnostics that become the warnings in a report.

_PAIRS_NAMED = 4
# A few rounded measurements can take just two values by chance.
_FEWEST_FOR_TWO_VALUES = 8


def status_in_words(problem: Problem, status: int) -> str:
    """Return `Status.describe`, with the values or groups at fault."""
    details = {Status.CLOSE_PAIRS: _close_pairs, Status.ROUNDING_NOISE: _noisy_groups}
    return " ".join(
        f"{flag.describe()} {details[flag](problem) if flag in details else ''}".strip() for flag in Status(status)
    )


def _close_pairs(problem: Problem) -> str:
    checked, found = problem.checked, []
    for index, (name, group) in enumerate(zip(checked.names, checked.data, strict=True)):
        x, gaps = np.unique(group), checked.gaps().of(index)
        for at in np.flatnonzero(gaps.are_close(x[:-1], x[1:])):
            closeness = (x[at + 1] - x[at]) / (gaps.close * (x[at] if gaps.relative else 1))
            found.append((closeness, f"{float(x[at])!r} and {float(x[at + 1])!r} in group {name}"))
    return f"The closest: {'; '.join(text for _, text in sorted(found)[:_PAIRS_NAMED])}." * bool(found)


def _noisy_groups(problem: Problem) -> str:
    return f"This holds for group {', '.join(np.array(problem.checked.names)[problem.checked.may_be_noise()])}."


def heaping(checked: Checked) -> Iterator[str]:
    """Yield a warning for each group whose values heap at its minimum or maximum, which suggests censoring."""
    if checked.is_summary or not (checked.model.positive or checked.model.diverges_if_constant != "never"):
        return
    for name, group in zip(checked.names, checked.data, strict=True):
        values, counts = np.unique(group, return_counts=True)
        for end, side, cause in ((-1, "largest", "the end of a test"), (0, "smallest", "a detection limit")):
            if len(values) > 2 and counts[end] >= max(3, min(0.1 * len(group), 20), 2.5 * counts[1:-1].max()):
                remedy = "mark them as censored" if end else "these tests cannot allow for it"
                yield (
                    f"In group {name}, {counts[end]} of {len(group)} values pile up at the {side} one, "
                    f"{values[end]:g}. If that is {cause}, the result is wrong; {remedy}."
                )


def two_values(checked: Checked) -> Iterator[str]:
    """Yield a warning if a test for measurements is given a response that takes only two values."""
    if not checked.model.is_continuous() or checked.n.sum() < _FEWEST_FOR_TWO_VALUES:
        return
    least, greatest = checked.extremes()
    low, high = least.min(), greatest.max()
    if low < high and all(((group == low) | (group == high)).all() for group in checked.data):
        yield (
            f"The response takes only two values, {low:g} and {high:g}, but this test is for continuous measurements. "
            'A binary outcome needs Proportions, or a logistic regression: Regression with family="binomial".'
        )


def disagreement(results: dict[str, BayesFactors]) -> Iterator[str]:
    """Yield a warning if the methods disagree on the evidence for a hypothesis against its closest rival.

    They disagree if one gives a factor of at least 3 and another gives one below 1. They also disagree if one gives a
    factor above 10, and another gives one that is below 3 and more than ten times smaller.
    """
    found = []
    if len(results) < 2:
        return
    for leader in range(len(next(iter(results.values())).log_bf)):
        margins = [(np.delete(result.log_bf[leader], leader).min(), method) for method, result in results.items()]
        (low, least), (high, most) = min(margins), max(margins)
        if (low < 0 and high >= math.log(3)) or max(low, 0) < min(math.log(3), high - math.log(10)):
            factors = f"{from_log(high)} by the {most.upper()}, but {from_log(low)} by the {least.upper()}"
            found.append((high - low, f"B of H{leader + 1} against its closest rival is {factors}"))
    if found:
        yield f"The methods disagree on the conclusion: {max(found)[1]}. Report more than one of them."
