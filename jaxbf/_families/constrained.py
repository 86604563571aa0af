"""The base of the models whose hypotheses are the user's constraints."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from jaxbf._constraints.parsing import WORDS
from jaxbf._constraints.statements import Statement, Statements, as_lines, group_aliases, read_statements
from jaxbf._errors import InputError
from jaxbf._protocol.model import Model, with_parameters
from jaxbf._protocol.reporting import Decisions

_STATIC = {"static": True}


@dataclass(frozen=True)
class Constrained(Model):
    """A model that accepts constraints. `for_groups` parses them, once the names of the groups are known."""

    constraints: Any = field(default=None, kw_only=True, metadata=_STATIC)
    groups: Any = field(default=None, kw_only=True, metadata=_STATIC)
    _statements: Any = field(default=None, init=False, repr=False, compare=False, metadata=_STATIC)

    # What the constraints are about, in a report's conclusion.
    subject: ClassVar[str] = "the means"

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

    def claims(self, names: Sequence[str]) -> tuple[str, ...]:
        if self._statements is None:
            return super().claims(names)
        first = self._statements[0]

        def claim(one: Statement) -> str:
            if one.text not in WORDS:
                return f"{self.subject} satisfy {one.text}"
            # An unconstrained rival contains an ordering, so it does not say that the ordering fails.
            if len(self._statements) == 2 and first is not one and (one.is_ordered or len(first.equal)):
                return f"{self.subject} do not satisfy {first.text}"
            return f"{self.subject} {'satisfy none of the other hypotheses' if one.is_ordered else 'are unconstrained'}"

        return tuple(map(claim, self._statements))

    def directions(self) -> tuple[int, int, int] | None:
        return super().directions() if self._statements is None else self._statements.directions()

    def nulls(self, hypotheses: int) -> tuple[int, ...]:
        if self._statements is None:
            return super().nulls(hypotheses)
        return tuple(at for at, one in enumerate(self._statements) if len(one.equal))

    def true_point(self, family: str, parameters: dict[str, Any]) -> Any:
        """Return the values that a study's truth gives to what the constraints are about, or None if it gives none."""
        return None

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        point = self.true_point(family, parameters)
        return None if point is None else self._statements.true_at(point)

    def true_hypotheses(self, family: str, parameters: dict[str, Any]) -> Any:
        point = None if self._statements is None else self.true_point(family, parameters)
        return None if point is None else self._statements.true_ones(point)

    def decisions(self, test: str | None, hypotheses: int) -> Decisions:
        if self._statements is None:
            return super().decisions(test, hypotheses)
        tested = self.tested_equalities()
        rows = tested.get(test or next(iter(tested), ""))
        return Decisions() if rows is None else _decisions(self._statements, rows)

    def tested_equalities(self) -> dict[str, np.ndarray]:
        """Return the rows of the null hypothesis of each classical test, keyed by the test's name."""
        return {}

    def why_not(self, method: str) -> str | None:
        if self._statements is None or method in ("fbf", "jzs"):
            return None
        if method == "afbf":
            return None if self._statements.share_a_boundary else _NO_BOUNDARY
        return _ORDERED if self._statements.is_ordered else None

    def runs_by_default(self, method: str) -> bool:
        is_centred = method != "afbf" or self._statements is None or self._statements.share_a_boundary
        return is_centred and super().runs_by_default(method)

    def has_orderings(self) -> bool:
        return self._statements is not None and self._statements.is_ordered


def _decisions(statements: Statements, rows: np.ndarray) -> Decisions:
    """Return what a classical test of these equalities picks. If it rejects one equality, it picks a side of it."""
    null = statements.index_of(rows, rows[:0])
    rivals = [at for at, one in enumerate(statements) if not len(one.equal) and not one.is_ordered]
    free = rivals[0] if rivals and null is not None else None
    sides = [statements.index_of(rows[:0], sign * rows) if len(rows) == 1 else None for sign in (-1, 1)]
    return Decisions(null, *(free if side is None else side for side in sides))


_NO_BOUNDARY = (
    "The AFBF needs a point on the boundary of all the constraints, and these share none, as with two values of "
    "one parameter; use fbf."
)
_ORDERED = "The intrinsic Bayes factors serve hypotheses with equalities only; for inequalities use afbf or fbf."
