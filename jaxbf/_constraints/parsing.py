"""The parser from tokens to constraint rows. Nothing is evaluated: each expression becomes a vector of coefficients.

hypothesis = chain {"&" chain}           chain = sum ("=" | "<" | ">") sum {("=" | "<" | ">") sum}
sum = product {("+" | "-") product}      product = atom {["*" | "/"] atom}
atom = number | name | ("+" | "-") atom | "(" sum {"," sum} ")"
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxbf._constraints.tokens import RANGE, Source, Token

_DEEPEST, _MOST_ROWS = 50, 2000


class Parsed(NamedTuple):
    """One parsed hypothesis, with the rows of its equalities and inequalities.

    ``word`` is "complement" or "unconstrained" if the hypothesis is that keyword, and otherwise empty.
    """

    text: str
    equal: np.ndarray
    order: np.ndarray
    word: str


def parse(source: Source) -> Iterator[Parsed]:
    pending: list[Token] = []
    for token in source.tokens():
        # A line that ends in & continues on the next.
        if not (token.text == "\n" and pending and pending[-1].kind == "&"):
            pending.append(token)
            if token.kind == ";":
                yield from [_Parser(source, pending).hypothesis()] if len(pending) > 1 else ()
                pending = []


class _Parser:
    """A recursive-descent parser for one hypothesis.

    The value of an expression is a matrix, with a row for each member of a list such as (a, b).
    """

    def __init__(self, source: Source, tokens: list[Token]) -> None:
        self.source, self.tokens, self.at, self.width = source, tokens, 0, len(source.names) + 1

    def hypothesis(self) -> Parsed:
        text = " ".join(self.source.text[self.tokens[0].start : self.tokens[-2].stop].split())
        rows = {kind: np.zeros((0, self.width)) for kind in "=>"}
        if word := self._take("word"):
            return Parsed(word.text, rows["="], rows[">"], word.text)
        self._refuse_bare_labels()
        while True:
            left, is_chain = self._sum(0), False
            while sign := self._take("=", "<", ">"):
                right, is_chain, kind = self._sum(0), True, "=" if sign.kind == "=" else ">"
                found = self._paired(left, -right, sign) * (-1 if sign.kind == "<" else 1)
                if not (left[:, :-1].any() or right[:, :-1].any()):
                    raise self.source.fault(sign.start, "this compares two numbers; put a name on one side.")
                if not np.isfinite(found).all():
                    raise self.source.fault(sign.start, "a number here is too large.")
                rows[kind], left = np.vstack([rows[kind], found]), right
            if not is_chain:
                raise self._expected("=, < or >")
            if self._take(";"):
                return Parsed(text, rows["="], rows[">"], "")
            if not self._take("&"):
                raise self._expected("& between constraints, or ; between hypotheses")

    def _refuse_bare_labels(self) -> None:
        """Raise an error where arithmetic would swallow a label, such as 10, -20 or +drug, or a mistyped range."""
        source, used = self.source, {token.text for token in self.tokens if token.kind == "name"}
        # Someone who calls the groups 1, 2, … by their letters means numbers as numbers.
        has_labels = not used or bool(used & set(source.names))
        has_ranges = any(RANGE.search(spelling) for spelling in source.spellings)
        for at, (token, following) in enumerate(zip(self.tokens, self.tokens[1:], strict=False)):
            before = self.tokens[at - 1]
            is_signed = token.kind in "+-" and before.kind not in ("name", "number", ")") and following.kind != ";"
            last, after = (following, self.tokens[at + 2]) if is_signed else (token, following)
            if after.kind in ("*", "name", "(") and last.kind == "number":
                continue
            if token.kind == "-" and has_ranges and before.kind == following.kind == "number":
                raise source.fault(before.start, f"there is no name {source.text[before.start : following.stop]!r}.")
            name = (
                source.name_at(token.start, last.stop) if is_signed or (token.kind == "number" and has_labels) else None
            )
            # A reference level such as 1 is meant only beside its fellow levels, and if it is 0 both readings agree.
            is_number = name not in source.names and (
                name == "0" or not any(x.lstrip("+-")[:1].isdigit() for x in used)
            )
            if name is None or (is_number and not is_signed):
                continue
            if last.kind != "number":
                raise source.fault(
                    token.start,
                    f"{name} is both a label and a name with a sign. Write `{name}` in backticks for the label, or "
                    f"{token.text}({last.text}) for the other.",
                )
            other = f"{name}0" if "." in name else f"{name}.0"
            raise source.fault(
                token.start,
                f"{name} is both a number and a label. Write `{name}` in backticks for the label, or {other} for the "
                "number.",
            )

    def _sum(self, depth: int) -> np.ndarray:
        value = self._product(depth)
        while sign := self._take("+", "-"):
            value = self._paired(value, self._product(depth) * (-1 if sign.kind == "-" else 1), sign)
        return value

    def _product(self, depth: int) -> np.ndarray:
        value = self._atom(depth)
        while True:
            following = self.tokens[self.at]
            is_implied = self.tokens[self.at - 1].kind == "number" and following.kind in ("name", "(")
            if not (is_implied or self._take("*", "/")):
                return value
            other = self._atom(depth)
            if following.kind != "/" and _is_number(value):
                value, other = other, value
            if not _is_number(other) or (following.kind == "/" and not other.any()):
                raise self.source.fault(following.start, "constraints must be linear: multiply or divide by a number.")
            with np.errstate(all="ignore"):
                value = value / other[0, -1] if following.kind == "/" else value * other[0, -1]

    def _atom(self, depth: int) -> np.ndarray:
        if depth > _DEEPEST:
            raise self._expected("fewer brackets and signs")
        if sign := self._take("+", "-"):
            return self._atom(depth + 1) * (-1 if sign.kind == "-" else 1)
        if token := self._take("name", "number"):
            row = np.zeros((1, self.width))
            if token.kind == "number":
                row[0, -1] = float(token.text)
            elif isinstance(meaning := self.source.known[token.text], tuple):
                row[0, :-1] = meaning
            elif meaning >= 0:
                row[0, meaning] = 1
            return row
        if not self._take("("):
            raise self._expected("a name or a number")
        members = [self._sum(depth + 1)]
        while self._take(","):
            members.append(self._sum(depth + 1))
        if not self._take(")"):
            raise self._expected("a closing bracket")
        return np.vstack(members)

    def _paired(self, left: np.ndarray, right: np.ndarray, sign: Token) -> np.ndarray:
        """Return the sum of each member of one list and each of the other."""
        if len(left) * len(right) > _MOST_ROWS:
            raise self.source.fault(sign.start, f"these lists make more than {_MOST_ROWS:,} pairs; shorten them.")
        with np.errstate(all="ignore"):
            total = left[:, None] + right
            return np.where(abs(total) < 1e-15 * abs(right), 0, total).reshape(-1, self.width)

    def _take(self, *kinds: str) -> Token | None:
        if (token := self.tokens[self.at]).kind not in kinds:
            return None
        self.at += 1
        return token

    def _expected(self, what: str) -> Exception:
        return self.source.fault(self.tokens[self.at].start, f"expected {what}.")


def _is_number(value: np.ndarray) -> bool:
    return len(value) == 1 and not value[0, :-1].any()
