"""Monte Carlo studies of the default Bayes factors."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbf._arguments import check_count
from jaxbf._engine.batches import find_hardware
from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.settings import own_settings
from jaxbf._errors import AccuracyWarning, InputError
from jaxbf._factors import core
from jaxbf._protocol.model import Model
from jaxbf._status import ADVISORY, Status
from jaxbf._studies.design import MAX_REPLICATES, TOLERANCE, Cell, Design, make_design
from jaxbf._studies.drawing import DataGenerator, draw_replicate, for_model
from jaxbf._studies.pieces import Arrays
from jaxbf._studies.runner import run
from jaxbf._studies.study import Study
from jaxbf._studies.summary_sums import COUNTS
from jaxbf._training.options import Options

_MOST_KEPT_BYTES = 1 << 35


def simulate(
    model: Model | Sequence[Model],
    truth: Any,
    sizes: Any,
    replicates: int = 1000,
    *,
    seed: int = 0,
    methods: Sequence[str] | str | None = None,
    b: Any = None,
    prior: Any = None,
    threshold: float = 10.0,
    alpha: float = 0.05,
    true_hypothesis: str | None = None,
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
) -> Study:
    """Draw data sets and compute their Bayes factors, on all local devices and all jax.distributed hosts.

    A list for ``model``, ``truth`` or ``sizes`` makes a grid of every combination. The data of replicate r
    depend on the seed, the true distribution, the sizes and r alone.

    Args:
        model: The test, or a list of tests that differ in numbers such as ``mu0``. They share data and integrals.
        truth: A distribution such as ``Normal(mean=0, sd=(1, 3))``, or a JAX function ``sampler(key, sizes)``
            that returns the groups.
        sizes: The size of each group.
        replicates: Data sets for each scenario.
        seed: A whole number.
        methods: Bayes factors, and classical tests such as "gde2". By default every Bayes factor that applies.
        b, prior, max_training_samples, subset_size, order: As in `analyze`.
        threshold: The Bayes factor from which evidence counts as strong.
        alpha: The level of the classical tests.
        true_hypothesis: "H1", "H2", …, where the model cannot tell it from ``truth``.
        summary_only: Keep sums and no replicates, so that memory does not grow.
        batch: Most replicates in one call to the devices. Results do not depend on it.
        memory: Bytes of working memory on each device: by default half of a GPU's, or 1 GB for two cores.
        precision: "float32" runs the training-sample kernels in single precision.
        checkpoint: A folder for finished work. The same call resumes from it, and more replicates extend it.
        progress: Whether to show a progress bar; by default in terminals and notebooks.
        censoring: `CensorAt`, `CensorAfter` or `CensorRandomly`, or a list of them (or None) for a grid.
        tolerance: The error in log B that the integrals over a replicate's data may have. Most replicates meet it
            with a quick rule, and the others are done again with more nodes. With ``order``, all get that one rule.

    >>> import jaxbf
    >>> truth = jaxbf.Normal(mean=0, sd=(1, 3))
    >>> study = jaxbf.simulate(jaxbf.NormalCommonMean(0), truth, (5, 10), 100, methods="fbf")
    >>> study.log_bf["fbf"].shape
    (100, 2, 2)
    """
    with own_settings():
        design = make_design(
            model,
            truth,
            sizes,
            seed=seed,
            methods=methods,
            b=b,
            prior=prior,
            threshold=threshold,
            alpha=alpha,
            true_hypothesis=true_hypothesis,
            precision=precision,
            summary_only=summary_only,
            options=Options(order, max_training_samples, subset_size),
            censoring=censoring,
            tolerance=tolerance,
        )
        replicates = check_count(replicates, "replicates", 1, MAX_REPLICATES)
        _require_room(design, replicates)
        description = design.describe()
        if checkpoint is not None:
            for described, cell in zip(description["cells"], design.cells, strict=True):
                described["probe"] = _probe(design, cell)
        batch = None if batch is None else check_count(batch, "batch")
        folder = None if checkpoint is None else Path(checkpoint)
        arrays = run(
            design,
            description,
            replicates,
            find_hardware(None if memory is None else check_count(memory, "memory (in bytes)", 1 << 22)),
            batch,
            folder,
            progress,
        )
    warn_of_failures(arrays)
    return Study(description, replicates, arrays, [cell.stream for cell in design.cells])


def _require_room(design: Design, replicates: int) -> None:
    results = replicates * len(design.cells) * len(design.models) * len(design.methods)
    if not design.summary_only and (size := 16 * results * len(design.prior) ** 2) > _MOST_KEPT_BYTES:
        raise InputError(f"Keeping every replicate would take {size / 1e9:,.0f} GB; pass summary_only=True.")


def _probe(design: Design, cell: Cell) -> list[float | None] | None:
    """Return summary numbers of the first replicates, or None if the study has no user's code.

    A checkpoint cannot store a user's sampler or model, so it recognises them by these numbers.
    """
    model = design.models[0]
    if not callable(cell.truth) and not model.holds_user_code():
        return None
    current = model._retraced(cell.stream.blank(model)) if model.holds_user_code() else None
    values = np.mean(
        np.nan_to_num(_probed(current, cell.stream, model.accepts_logs, design.order), posinf=0, neginf=0), 0
    )
    return [float(value) if np.isfinite(value) else None for value in values]


def _first_replicates(model: Model | None, stream: DataGenerator, keep_logs: bool, order: int) -> jax.Array:
    def one(replicate: jax.Array) -> jax.Array:
        sample = draw_replicate(stream, replicate, keep_logs)
        found = [sample.mean(sample.values), sample.mean(abs(sample.values))]
        found += [sample.mean(mark) for mark in (sample.event, sample.exposure) if mark is not None and stream.sampler]
        if model is not None:
            _, statistics, n, _ = core.prepare(model, for_model(sample, model))
            found += [core.marginal_ratios(model, statistics, n, jnp.ones(1), order).log_ratio[0]]
        return jnp.concatenate(found)

    return jax.lax.map(one, jnp.arange(64))


_probed = CachedJit(_first_replicates, "keep_logs", "order")


def warn_of_failures(arrays: Arrays) -> None:
    counts = arrays["counts"].sum((0, 1, 2))
    if failed := counts[COUNTS.index("failed")]:
        causes = Status(sum(1 << bit for bit, count in enumerate(counts[len(COUNTS) :]) if count)) & ~ADVISORY
        warnings.warn(
            f"{failed:,.0f} of {counts[:2].sum():,.0f} results failed, and the summary rests on the others. "
            f"{causes.describe()}",
            AccuracyWarning,
            stacklevel=3,
        )
