"""A built-in truth in the two forms that a study needs: plain values to store, and arrays to draw from."""

from dataclasses import dataclass, field, is_dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._studies.truths import distributions, linear_truth, nonnormal, other_truths
from jaxbf._studies.truths.parameters import Parametric
from jaxbf._studies.truths.random_numbers import subkey

FAMILIES: dict[str, Any] = {
    name: family
    for name, family in (vars(distributions) | vars(nonnormal) | vars(linear_truth) | vars(other_truths)).items()
    if isinstance(family, type) and issubclass(family, Parametric) and is_dataclass(family)
}
# A replicate's key is split by these numbers for what is not a group. The groups count up from 0.
CENSORING_STREAM, _PRIOR_STREAM, PROPOSAL_STREAM = 2**32 - 1, 2**32 - 2, 2**32 - 3
_STATIC = {"static": True}


def is_built_in(truth: Any) -> bool:
    return FAMILIES.get(type(truth).__name__) is type(truth)


def describe_law(truth: Parametric, groups: int) -> dict[str, Any]:
    """Return the truth as plain values. A parameter that a design prior draws is None."""
    parameters = {
        name: [None if np.isnan(x) else x for x in own.tolist()] for name, own in truth._by_group(groups).items()
    }
    priors = [{"of": name, "places": places} | describe_law(prior, 1) for name, places, prior in truth._priors(groups)]
    # Format 1 calls a truth with a sampler of its own a "sampler".
    name = type(truth).__name__
    family = {"family": "sampler", "name": name} if callable(truth) else {"family": name}
    return family | {"parameters": parameters} | ({"priors": priors} if priors else {})


def family_name(described: dict[str, Any]) -> str | None:
    """Return the name of the described built-in truth, or None if it is the user's own."""
    name = described.get("name", described["family"])
    is_known = name in FAMILIES and list(described["parameters"]) == FAMILIES[name]._names()
    return name if is_known and callable(getattr(FAMILIES[name], "_sample", None)) == ("name" in described) else None


class Prior(NamedTuple):
    """A design prior, and for each parameter of the truth a mask of the places that take its draw."""

    law: "Law"
    places: dict[str, Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Law:
    """A family with its parameters as arrays, so that other values need no compilation."""

    name: str = field(metadata=_STATIC)
    values: dict[str, Any]
    priors: tuple[Prior, ...] = ()

    @classmethod
    def of(cls, described: dict[str, Any]) -> "Law":
        values = {name: np.array(own, float) for name, own in described["parameters"].items()}
        priors = [
            Prior(cls.of(one), {one["of"]: np.isin(np.arange(len(values[one["of"]])), one["places"])})
            for one in described.get("priors", ())
        ]
        return cls(described.get("name", described["family"]), values, tuple(priors))

    @property
    def family(self) -> Any:
        return FAMILIES[self.name]

    def at(self, key: Array) -> dict[str, Any]:
        """Return the parameters of the replicate with this key."""
        values = dict(self.values)
        for number, (law, places) in enumerate(self.priors):
            drawn = law.draw(subkey(subkey(key, _PRIOR_STREAM), number), 1, law.values)[0, 0]
            drawn = jnp.exp(drawn) if law.family._logs else drawn
            values |= {name: jnp.where(mask, drawn, values[name]) for name, mask in places.items()}
        return values

    def draw(self, key: Array, width: int, values: dict[str, Any], n: Any = None, start: Any = None) -> Array:
        """Return a row of values for each group, from this family with these parameters."""
        return self.family._draw_groups(
            key, width, jnp.stack([values[name] for name in self.family._names()]), n, start
        )
