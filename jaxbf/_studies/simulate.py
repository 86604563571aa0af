"""Monte Carlo studies of the default Bayes factors."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jaxbf._arguments import check_count
from jaxbf._engine.settings import own_settings
from jaxbf._errors import ADVISORY, AccuracyWarning, InputError, Status, StorageError
from jaxbf._families.jzs import with_effect_prior
from jaxbf._studies.checkpoint import stored_study
from jaxbf._studies.design import MAX_REPLICATES, TOLERANCE, Design, make_design
from jaxbf._studies.results.study import Study, status_counts
from jaxbf._studies.results.summary import FEWEST_EFFECTIVE, scenario_totals
from jaxbf._studies.running.runner import exchange, run
from jaxbf._studies.truths.own_truths import ReadyData
from jaxbf._training.sampling import Options

_MOST_KEPT_BYTES = 1 << 35


def simulate(
    model: Any,
    truth: Any,
    sizes: Any = None,
    replicates: int | None = None,
    *,
    seed: int = 0,
    methods: Any = None,
    b: Any = None,
    prior: Any = None,
    threshold: float = 10.0,
    alpha: float = 0.05,
    true_hypothesis: Any = None,
    summary_only: bool = False,
    batch: int | None = None,
    memory: int | None = None,
    precision: str = "float64",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    max_training_samples: int | None = None,
    subset_size: int | None = None,
    order: int | None = None,
    censoring: Any = None,
    tolerance: float = TOLERANCE,
    stop: Any = None,
    proposal: Any = None,
    common_random: bool = False,
    scale: Any = None,
    effect_prior: Any = None,
) -> Study:
    """Draw data sets and compute their Bayes factors, on all local devices and all jax.distributed hosts.

    A list for ``model``, ``truth``, ``sizes``, ``censoring``, ``stop`` or ``scale`` makes a grid of every combination.
    A dict does so too, also for ``b``, and its keys label the results. The data of replicate r do not depend on the
    model, the methods, the batch or the devices.

    Args:
        model: The test, a dict of any tests, or a list of tests that differ in numbers such as ``mu0``. Those in a list
            share their integrals.
        truth: A distribution such as ``Normal(mean=0, sd=(1, 3))``, whose parameters can be distributions themselves;
            a JAX function ``sampler(key, sizes)`` that returns the groups; or an array of ready data sets.
        sizes: The size of each group, which in a sequential design is the largest. Ready data sets have their own.
        replicates: Data sets for each scenario: by default 1,000, or all the ready ones.
        seed: A whole number.
        methods: Bayes factors, classical tests such as "gde2", and JAX functions of the groups that return
            ``{"log_bf": x}`` or ``{"pvalue": p}``. By default every Bayes factor that applies, or in a sequential
            design the fractional ones. "jzs" runs only if it is named, if there is an ``effect_prior``, or if
            it is the only one.
        b, prior, max_training_samples, subset_size, order, scale, effect_prior: As in `analyze`.
        threshold: The Bayes factor from which evidence counts as strong.
        alpha: The level of the classical tests.
        true_hypothesis: "H1", "H2", …, where the model cannot tell it from ``truth``. A dict gives it by the labels of
            the grid, and a list for each truth.
        summary_only: Keep sums and no replicates, so that memory does not grow.
        batch: Most replicates in one call to the devices. Results do not depend on it.
        memory: Bytes of working memory on each device: by default half of a GPU's, or 1 GB for two cores.
        precision: "float32" runs the training-sample kernels in single precision.
        checkpoint: A folder for finished work. The same call resumes from it, and more replicates extend it.
        progress: Whether to show a progress bar; by default in terminals and notebooks.
        censoring: `CensorAt`, `CensorAfter` or `CensorRandomly`, or a list of them (or None) for a grid.
        tolerance: The error in log B that the integrals over a replicate's data may have. Most replicates meet it
            with a table or a quick rule, and the others are done again with more nodes. With ``order``, all get that
            one rule.
        stop: A `StopAt` rule, which makes the design sequential.
        proposal: A distribution to draw from in place of the truth, or a list for an equal mixture. The summary is
            then weighted by the likelihood ratio, which finds rare rates. A dict gives one for each labelled truth.
        common_random: Whether all scenarios share their random numbers, which makes their differences more precise.

    >>> import jaxbf
    >>> truth = jaxbf.Normal(mean=0, sd=(1, 3))
    >>> study = jaxbf.simulate(jaxbf.NormalCommonMean(0), truth, (5, 10), 100, methods="fbf")
    >>> study.log_bf["fbf"].shape
    (100, 2, 2)
    """
    with own_settings():
        folder = None if checkpoint is None else Path(checkpoint)
        designed = functools.partial(
            make_design,
            with_effect_prior(model, effect_prior, scale),
            truth,
            sizes,
            seed=seed,
            methods="jzs" if methods is None and effect_prior is not None else methods,
            b=b,
            prior=prior,
            threshold=threshold,
            alpha=alpha,
            true_hypothesis=true_hypothesis,
            precision=precision,
            summary_only=summary_only,
            options=Options(order, max_training_samples, subset_size, scale=scale),
            censoring=censoring,
            tolerance=tolerance,
            stop=stop,
            proposal=proposal,
            common_random=common_random,
        )
        design = _as_begun(designed) if _is_old(folder) else designed()
        replicates = count_replicates(design, replicates)
        _require_room(design, replicates)
        batch = None if batch is None else check_count(batch, "batch")
        memory = None if memory is None else check_count(memory, "memory (in bytes)", 1 << 22)
        study = run(design, replicates, memory=memory, batch=batch, folder=folder, progress=progress)
    _warn_of_failures(study)
    if any(cell.stream.proposal for cell in design.cells):
        _warn_of_weights(study)
    return study


def _is_old(folder: Path | None) -> bool:
    """Return whether the checkpoint was begun in format 1 or 2. Only process 0 may look at it."""
    stored = None
    # The runner reports a folder that cannot be used, on all the processes together.
    with contextlib.suppress(StorageError):
        stored = stored_study(folder) if folder and jax.process_index() == 0 else None
    return folder is not None and exchange({"old": bool(stored and stored.format < 3)}, {})[0][0]["old"]


def _as_begun(designed: Callable[..., Design]) -> Design:
    """Return the design with the streams and defaults of formats 1 and 2, so that a study never mixes two."""
    old, new = designed(old_defaults=True, old_streams=True), designed(old_streams=True)
    pairs = zip(old.cells, new.cells, strict=True)
    if not any(one.looks != other.looks or one.models[0]._was_redefined for one, other in pairs):
        return new
    warnings.warn(
        "This checkpoint was begun with an earlier default of the FBF, and goes on with it. For today's default, which "
        "the changelog describes, use a new folder.",
        stacklevel=3,
    )
    return old


def count_replicates(design: Design, replicates: Any) -> int:
    """Return the number of replicates to run. Ready data sets limit it, and are all used by default."""
    ready = min((len(one.data.truth) for one in design.cells if isinstance(one.data.truth, ReadyData)), default=None)
    count = check_count(ready or 1000 if replicates is None else replicates, "replicates", 1, MAX_REPLICATES)
    if ready is not None and count > ready:
        raise InputError(f"This needs {count:,} data sets, but only {ready:,} are ready; lower replicates.")
    return count


def _require_room(design: Design, replicates: int) -> None:
    entries = sum(len(one.models) * (len(one.factors) + len(one.own)) * one.hypotheses**2 for one in design.cells)
    if not design.summary_only and (size := 16 * replicates * entries) > _MOST_KEPT_BYTES:
        raise InputError(f"Keeping every replicate would take {size / 1e9:,.0f} GB; pass summary_only=True.")


def _warn_of_failures(study: Study) -> None:
    (succeeded, failed, _), flags = status_counts(study._arrays)
    # A classical test also fails on bad data, which the factors' own count covers.
    tests = {name for cell in study._cells for name in cell["tests"]}
    beyond = {name: count for name, count in study.failed.items() if name in tests and count > failed}
    causes = (Status(sum(flags)) & ~ADVISORY).describe()
    said = [f"{failed:,.0f} of {succeeded + failed:,.0f} results failed. {causes}"] * bool(failed)
    said += [f"The test {name} has no p-value in {count:,} replicates." for name, count in beyond.items()]
    if said:
        warnings.warn(f"{' '.join(said)} The rates count these as undecided.", AccuracyWarning, stacklevel=3)


def _warn_of_weights(study: Study) -> None:
    """Warn if a proposal serves badly the rate that it is usually for: that of misleading evidence or of rejection."""
    weak = []
    for scenario, methods in scenario_totals(study._cells, study._arrays):
        for totals in [one for one in methods if one.denominator.weights]:
            rates = {"misleading evidence": totals.rate("beaten", totals.true)}
            if totals.true is None:
                rates = {f"strong evidence for H{at + 1}": totals.rate("strong", at) for at in range(totals.hypotheses)}
            if totals.test is not None:
                rates = {"rejection": totals.rate("rejects", 0)}
            name, rate = max(rates.items(), key=lambda entry: entry[1].ess)
            where = f" in scenario {scenario['scenario']}" * study._description["grid"]
            weak += [(rate.ess, f"{name} by {totals.name}{where}", totals)] * (not rate.reliable)
    if weak:
        ess, name, totals = min(weak, key=lambda entry: entry[0])
        mean = 1 - totals.denominator.missing_weight
        cause = (
            f"an effective sample size of {ess:.3g}" if ess < FEWEST_EFFECTIVE else f"weights that average {mean:.3g}"
        )
        warnings.warn(
            f"The rate of {name} has {cause}, so neither it nor its standard error can be trusted. Choose a proposal "
            "with the mean and the spread of data that just give that event, or use more replicates. The summary's "
            "columns that end in _ess and _reliable show this for every rate.",
            AccuracyWarning,
            stacklevel=3,
        )
