"""The kinds of input: plain values, censored lifetimes, counts, successes, effects, regression rows and summaries.

A kind checks and describes itself. It raises the errors for concrete input, sets the statuses for traced input, says
what counts as a group's size in a fraction, and packs its groups for the compiled code. `base.InputKind` declares what
every kind can do. Most kinds are plain values with one auxiliary column beside them, and
share `auxiliary.AuxiliaryData`. To add such a kind, write a subclass there and list it in
`AUXILIARY_KINDS`. Its public container, and the field of `Sample` that models read, belong to `jaxbf._observations` and
`jaxbf._protocol`. A model says which kinds it takes through its ``data_kind``.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxbf._inputs.kinds.auxiliary import AuxiliaryData, CensoredLifetimes, CountData, EffectData, TrialData
from jaxbf._inputs.kinds.base import PlainData
from jaxbf._inputs.kinds.rows import RegressionData
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample

# Where the groups come in containers of several kinds, the kinds raise their errors in this order.
AUXILIARY_KINDS: tuple[type[AuxiliaryData], ...] = (RegressionData, CensoredLifetimes, CountData, TrialData, EffectData)


def unwrapped(data: Any) -> tuple[Any, list[object]]:
    """Return the data with plain values in place of each container, and each group's container or None.

    The list is empty if no group comes in a container.
    """
    groups = list(data.values()) if isinstance(data, Mapping) else data if isinstance(data, list | tuple) else [data]
    if not any(map(_kind_of_group, groups[:1000])):
        return data, []
    plain, containers = [], []
    for group in groups:
        kind = _kind_of_group(group)
        containers.append(kind.as_container(group) if kind else None)
        plain.append(kind.values_in(containers[-1]) if kind else group)
    return dict(zip(data, plain, strict=True)) if isinstance(data, Mapping) else plain, containers


def _kind_of_group(group: object) -> type[AuxiliaryData] | None:
    return next((kind for kind in AUXILIARY_KINDS if kind.recognizes(group)), None)


def kinds_of(containers: Sequence[object], model: Model | None = None) -> list[type[AuxiliaryData]]:
    """Return each kind that a group's container shows, or that the model implies."""
    return [
        kind
        for kind in AUXILIARY_KINDS
        if any(map(kind.recognizes, containers)) or (model is not None and kind.is_implied_by(model))
    ]


def kind_of_sample(sample: Sample) -> type[PlainData]:
    """Return the kind of the data in a padded sample."""
    return next((kind for kind in AUXILIARY_KINDS if getattr(sample, kind.field) is not None), PlainData)
