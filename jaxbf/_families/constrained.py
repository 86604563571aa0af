"""The base of the models whose hypotheses are the user's constraints."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from jaxbf._constraints.statements import Statements, as_lines, group_aliases, read_statements
from jaxbf._errors import InputError
from jaxbf._protocol.model import Model, with_parameters

_STATIC = {"static": True}


@dataclass(frozen=True)
class Constrained(Model):
    """A model that accepts constraints. `for_groups` parses them, once the names of the groups are known."""

    constraints: Any = field(default=None, kw_only=True, metadata=_STATIC)
    groups: Any = field(default=None, kw_only=True, metadata=_STATIC)
    _statements: Any = field(default=None, init=False, repr=False, compare=False, metadata=_STATIC)

    def __post_init__(self) -> None:
        object.__setattr__(self, "constraints", as_lines(self.constraints))
        if self.groups is not None:
            names = tuple(map(str, [self.groups] if isinstance(self.groups, str) else self.groups))
            if len(set(names)) < len(names):
                raise InputError(f"groups has a name twice, among {', '.join(names)}; give each group its own.")
            object.__setattr__(self, "groups", names)

    def group_names(self, names: Sequence[str]) -> tuple[str, ...]:
        if self.groups is None or set(self.groups) == set(names):
            return tuple(names)
        if list(names) != [str(at + 1) for at in range(len(self.groups))]:
            raise InputError(
                f"groups= names {', '.join(self.groups)}, but the data have the groups {', '.join(names)}. "
                "It is for groups without labels; give one name for each, or omit it."
            )
        return self.groups

    def for_groups(self, names: Sequence[str], covariates: int | None = None) -> Self:
        super().for_groups(names, covariates)
        return with_parameters(self, {"_statements": self._read(self.group_names(names))})

    def _read(self, names: tuple[str, ...]) -> Statements | None:
        return None if self.constraints is None else read_statements(self.constraints, names, group_aliases(names))

    def why_not(self, method: str) -> str | None:
        if self._statements is None or method == "fbf":
            return None
        if method == "afbf":
            return None if self._statements.share_a_boundary else _NO_BOUNDARY
        return _ORDERED if self._statements.is_ordered else None

    def has_orderings(self) -> bool:
        return self._statements is not None and self._statements.is_ordered


_NO_BOUNDARY = (
    "The AFBF needs a point on the boundary of all the constraints, and these share none, as with an interval or two "
    "values of one parameter; use fbf."
)
_ORDERED = "The intrinsic Bayes factors serve hypotheses with equalities only; for inequalities use afbf or fbf."
