"""The keyword options that the methods share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxbf._arguments import check_count, check_order
from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._numerics.quasirandom import MOST_DRAWS
from jaxbf._protocol.model import Model, has_double_integrals
from jaxbf._training.sampling import MAX_TRAINING_SAMPLES, SUBSET_SIZE, Limits
from jaxbf._training.sequential import Sequential, can_share

_MOST_TRAINING_NODES = 700_000_000
_MOST_SEQUENTIAL_NODES = 200_000_000
# Beyond this many samples, those that need double integrals get fewer nodes.
_FEW_COSTLY, _ROUGH_ORDER = 128, 32
_DRAWN_ORDER = 64
# The most samples that are listed, and drawn, where they share their terms.
_SHARED_LISTED, _SHARED_DRAWN = 1 << 14, 1 << 17


@dataclass(frozen=True)
class Options:
    """As they were given. Each is checked when it is used."""

    order: Any = None
    max_training_samples: Any = None
    subset_size: Any = None
    seed: Any = 0

    def nodes(self, model: Model) -> int:
        return model.order if self.order is None else check_order(self.order)

    def limits(self, model: Model) -> Limits:
        limit = max(min(MAX_TRAINING_SAMPLES, _MOST_TRAINING_NODES // model.training_nodes()), 400)
        drawn = min(SUBSET_SIZE, limit // 4) if self.subset_size is None else self.subset_size
        limit = limit if self.max_training_samples is None else self.max_training_samples
        return Limits(check_count(limit, "max_training_samples"), check_count(drawn, "subset_size", 100))

    def with_defaults(self, listed: int, drawn: int) -> "Options":
        return replace(
            self, max_training_samples=self.max_training_samples or listed, subset_size=self.subset_size or drawn
        )

    def sequential(self, model: Model, count: float | None, budget: int | None = None) -> Sequential:
        """For censored data with at most ``count`` samples, if that is known. A budget is in nodes."""
        most = min(max((budget or _MOST_SEQUENTIAL_NODES) // model.censored_nodes(), 128), 1 << 19)
        is_costly = has_double_integrals(model)
        listed = min(most, 1 << 16) if self.max_training_samples is None else self.limits(model).listed
        drawn = most if self.subset_size is None else self.limits(model).drawn
        if drawn > MOST_DRAWS:
            raise InputError(f"For censored data subset_size is limited to {MOST_DRAWS:,}.")
        if is_costly and count is not None and count <= min(listed, _FEW_COSTLY):
            return Sequential(min(listed, _FEW_COSTLY), 0, False, self.nodes(model), self.nodes(model), 1)
        order = _ROUGH_ORDER if is_costly and self.order is None else self.nodes(model)
        drawn_order = min(order, _DRAWN_ORDER) if self.order is None else order
        listed, enough = min(listed, MOST_DRAWS), self.subset_size is None
        scope = Sequential(listed, drawn, enough, order, drawn_order, 2 if is_costly else 256)
        if self.order is not None or not can_share(model):
            return scope
        # Shared terms buy one analysis more samples, and a caller with a budget of its own less time.
        if budget is None:
            listed = _SHARED_LISTED if self.max_training_samples is None else listed
            drawn = _SHARED_DRAWN if enough else drawn
        return scope._replace(shared=(listed, drawn))

    def checked_seed(self) -> Any:
        return self.seed.astype(np.int64) if is_traced(self.seed) else np.int64(check_count(self.seed, "seed", 0))
