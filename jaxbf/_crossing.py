"""The operators that cross the terms of a formula, which stop at a limit and let no power vanish unseen.

formulaic's own operators list every product before they remove repeats, and that may never end.
"""

import re
from collections.abc import Collection
from typing import Any

from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Factor, Operator, OrderedSet, Term

from jaxbf._errors import InputError

MOST_TERMS = 1000


class Crossing(DefaultOperatorResolver):
    """The operators for reading one formula. ``repeated`` collects the variables that it crosses with themselves."""

    def __init__(self) -> None:
        super().__init__()
        self.repeated: list[Factor] = []

    @property
    def operators(self) -> list[Operator]:
        own: dict[str, Any] = {":": self._interaction, "*": self._crossed, "**": _power, "^": _power}
        return [
            Operator(
                one.symbol,
                arity=2,
                precedence=one.precedence,
                associativity=one.associativity,
                to_terms=own[one.symbol],
            )
            if one.symbol in own
            else one
            for one in super().operators
        ]

    def _interaction(self, left: OrderedSet[Term], right: OrderedSet[Term]) -> OrderedSet[Term]:
        self.repeated += [factor for factor in _lone_factors(right) if factor in _lone_factors(left)]
        return _products(left, right)

    def _crossed(self, left: OrderedSet[Term], right: OrderedSet[Term]) -> OrderedSet[Term]:
        found = OrderedSet([*left, *right, *_products(left, right)])
        if len(found) == len(left) and all(term.factors[0].token for term in left):
            self.repeated += _lone_factors(right)
        return found


def _products(left: Collection[Term], right: Collection[Term]) -> OrderedSet[Term]:
    """Return the distinct products of a term from each side. They are counted before any is formed."""
    bits: dict[str, int] = {}
    ones, others = (
        [(sum(bits.setdefault(factor.expr, 1 << len(bits)) for factor in term.factors), term) for term in side]
        for side in (left, right)
    )
    pairs: dict[int, tuple[Term, Term]] = {}
    for mask, one in ones:
        for other_mask, other in others:
            if mask | other_mask not in pairs:
                pairs[mask | other_mask] = one, other
        if len(pairs) > MOST_TERMS:
            raise InputError(
                f"The formula crosses its columns into more than the limit of {MOST_TERMS:,} terms. Use a lower "
                "power, or list the interactions that you need."
            )
    return OrderedSet(one * other for one, other in pairs.values())


def _power(terms: OrderedSet[Term], exponent: OrderedSet[Term]) -> OrderedSet[Term]:
    """Return the interactions of a sum up to this order, or the arithmetic power of a single term."""
    text = "+".join(map(str, exponent))
    if (factors := _lone_factors(terms)) and text != "1" and re.fullmatch(r"[0-9]*\.?[0-9]+", text):
        return OrderedSet([Term(_raised(factor, text) for factor in factors)])
    if not re.fullmatch(r"0*[1-9][0-9]*", text):
        raise InputError(f"A formula crosses terms to a whole power, not to {text}. Put arithmetic in I(...).")
    found = terms
    for _ in range(int(text) - 1):
        found, before = _products(found, terms), found
        if len(found) == len(before):
            break
    return found


def _raised(factor: Factor, power: str) -> Factor:
    is_column = factor.eval_method is Factor.EvalMethod.LOOKUP
    base = factor.expr if factor.expr.isidentifier() else f"`{factor.expr}`" if is_column else factor.expr
    base = base if is_column or re.fullmatch(r"[\w.]+\([^()]*\)", base) else f"({base})"
    return Factor(f"I({base} ** {power})", eval_method="python", token=factor.token)


def _lone_factors(terms: OrderedSet[Term]) -> list[Factor]:
    """Return the variables of a single term that the user wrote out. A column that a dot stands for has no token."""
    factors = next(iter(terms)).factors if len(terms) == 1 else ()
    return [factor for factor in factors if factor.token and factor.eval_method is not Factor.EvalMethod.LITERAL]
