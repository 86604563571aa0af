"""A built-in truth as arrays, from which compiled code draws whatever its parameters are."""

from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._protocol.sample import Sample
from jaxbf._studies.truths import distributions, other_designs, regressions
from jaxbf._studies.truths.parameters import Distribution, Parametric
from jaxbf._studies.truths.random_numbers import Places, subkey

FAMILIES: dict[str, Any] = {
    name: family
    for name, family in (vars(distributions) | vars(regressions) | vars(other_designs)).items()
    if isinstance(family, type) and issubclass(family, Parametric) and is_dataclass(family)
}
# A replicate's key is split by these numbers for what is not a group. The groups count up from 0.
CENSORING_STREAM, _PRIOR_STREAM, PROPOSAL_STREAM = 2**32 - 1, 2**32 - 2, 2**32 - 3
_STATIC = {"static": True}


def is_built_in(truth: Any) -> bool:
    return FAMILIES.get(type(truth).__name__) is type(truth)


def family_name(described: dict[str, Any]) -> str | None:
    """Return the name of the described built-in truth, or None if it is the user's own."""
    name = described.get("name", described["family"])
    is_known = name in FAMILIES and list(described["parameters"]) == FAMILIES[name]._names()
    return name if is_known and issubclass(FAMILIES[name], Distribution) != ("name" in described) else None


class Prior(NamedTuple):
    """A design prior, and for each parameter of the truth a mask of the places that take its draw."""

    law: "Law"
    places: dict[str, Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Law:
    """A family with its parameters as arrays. It is the `Source` of a built-in truth.

    Attributes:
        is_old: Whether the random streams are those of formats 1 and 2.
        tables: The family's `Parametric._tables`.
        sufficient: How the sufficient statistics are drawn, if they are drawn first and the data made to match.
    """

    name: str = field(metadata=_STATIC)
    is_old: bool = field(metadata=_STATIC)
    values: dict[str, Any]
    tables: dict[str, Any]
    priors: tuple[Prior, ...] = ()
    sufficient: Any = None

    @classmethod
    def of(cls, described: dict[str, Any], is_old: bool = False) -> "Law":
        name = described.get("name", described["family"])
        values = {name: np.array(own, float) for name, own in described["parameters"].items()}
        priors = [
            Prior(cls.of(one, is_old), {one["of"]: np.isin(np.arange(len(values[one["of"]])), one["places"])})
            for one in described.get("priors", ())
        ]
        return cls(name, is_old, values, FAMILIES[name]._tables(values), tuple(priors))

    def with_sufficient(self, n: np.ndarray) -> "Law":
        """Return the law that draws the sufficient statistics of groups of these sizes first, if it can."""
        kind = self.family._sufficient
        return self if kind is None or self.is_old else replace(self, sufficient=kind.of(self.values, n))

    @property
    def family(self) -> Any:
        return FAMILIES[self.name]

    @property
    def draws_blocks(self) -> bool:
        return self.sufficient is None

    def at(self, key: Array) -> dict[str, Any]:
        """Return the parameters of the replicate with this key."""
        values = dict(self.values)
        for number, (law, places) in enumerate(self.priors):
            drawn = law.draw(subkey(subkey(key, _PRIOR_STREAM), number), None, Places.first(1, 1), None)
            value = jnp.exp(drawn.values[0, 0]) if drawn.logged else drawn.values[0, 0]
            values |= {name: jnp.where(mask, value, values[name]) for name, mask in places.items()}
        return values

    def blank(self, groups: int, width: int) -> Sample:
        columns = self.family._columns(self.values, groups).items()
        ones: Any = np.ones((groups, width))
        fields: dict[str, Any] = {name: np.ones((groups, width, *own)) for name, own in columns}
        return Sample(ones, ones, self.family._logs, **fields)

    def draw(self, key: Array, replicate: Any, places: Places, n: Any, sizes: Any = None) -> Sample:
        if self.sufficient is not None:
            return self.sufficient.sample(key, self.at(key), sizes, places.index.shape[1], self.family._logs)
        return self.family._sample(key, self.at(key) | self.tables, places._replace(is_old=self.is_old), n)

    def for_replicates(self, start: int, count: int) -> "Law":
        return self
