"""The keyword options that the methods share."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from jaxbf._arguments import check_count, check_order, check_scalar
from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._protocol.capabilities import ConventionalPrior
from jaxbf._protocol.model import Model
from jaxbf._training.sampling import MAX_TRAINING_SAMPLES, SUBSET_SIZE, Limits

_MOST_TRAINING_NODES = 700_000_000


@dataclass(frozen=True)
class Options:
    """The options as the user gave them. Each is checked when it is used."""

    order: Any = None
    max_training_samples: Any = None
    subset_size: Any = None
    seed: Any = 0
    scale: Any = None

    def nodes(self, model: Model) -> int:
        return model.order if self.order is None else check_order(self.order)

    def prior_scale(self, model: Model, groups: int) -> Any:
        """Return the scale of the JZS prior in float64, or None if that prior has none."""
        default = cast(ConventionalPrior, model).jzs_scale(groups)
        if self.scale is None:
            return default and np.float64(default)
        if default is None:
            raise InputError(f"The JZS prior of {type(model).__name__} is uniform, and has no scale; omit it.")
        scale = check_scalar(self.scale, "scale")
        if not is_traced(scale) and not scale > 0:
            raise InputError(f"scale is {scale:g}; give a positive number, or omit it for {default:.4g}.")
        return scale

    def limits(self, model: Model) -> Limits:
        limit = max(min(MAX_TRAINING_SAMPLES, _MOST_TRAINING_NODES // model.training_nodes()), 400)
        drawn = min(SUBSET_SIZE, limit // 4) if self.subset_size is None else self.subset_size
        limit = limit if self.max_training_samples is None else self.max_training_samples
        return Limits(check_count(limit, "max_training_samples"), check_count(drawn, "subset_size", 100))

    def with_defaults(self, listed: int, drawn: int) -> "Options":
        return replace(
            self, max_training_samples=self.max_training_samples or listed, subset_size=self.subset_size or drawn
        )

    def checked_seed(self) -> Any:
        return self.seed.astype(np.int64) if is_traced(self.seed) else np.int64(check_count(self.seed, "seed", 0))
