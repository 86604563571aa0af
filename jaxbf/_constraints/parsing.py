"""From the text of hypotheses to constraint rows. Nothing is evaluated: each expression is a linear form.

The known names decide where a name ends, so a label may hold spaces and signs.

hypothesis = chain {"&" chain}           chain = sum ("=" | "<" | ">") sum {("=" | "<" | ">") sum}
sum = product {("+" | "-") product}      product = atom {["*" | "/"] atom}
atom = number | name | ("+" | "-") atom | "(" sum {"," sum} ")"
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxbf._errors import InputError

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SIGN = re.compile(r"[<>=]=|&&|[-+*/()<>=&,;\n≤≥−]")
_SAME_SIGN = {"<=": "<", "≤": "<", ">=": ">", "≥": ">", "==": "=", "&&": "&", "−": "-", "\n": ";"}
WORDS = ("complement", "unconstrained")
_NAMES_SHOWN, _COMMA = 30, ", "
# Spreadsheets and word processors put these in labels, where a keyboard gives the plain sign.
_AS_TYPED = str.maketrans(dict.fromkeys("‐‑‒–—―−﹣－", "-") | dict.fromkeys("\u00a0\u2009\u202f", " ") | {"’": "'"})
RANGE = re.compile(r"(?<=\d) ?- ?(?=\d)")

# A name stands for the parameter with this index, for 0 if the index is negative, or for this weighted sum.
Meaning = int | tuple[float, ...]


class Token(NamedTuple):
    """One token and its place in the text. ``kind`` is "name", "number", "word" or the sign itself."""

    kind: str
    text: str
    start: int
    stop: int


class Source:
    """A text of hypotheses, with the names and aliases that it may use, each mapped to its meaning."""

    def __init__(self, text: str, names: tuple[str, ...], aliases: Mapping[str, Meaning]) -> None:
        self.text, self.names = unicodedata.normalize("NFC", text), names
        self.known = {**aliases, **{unicodedata.normalize("NFC", name): at for at, name in enumerate(names)}}
        # Under an interaction, a coefficient's own name stands for an average.
        self.known |= {unicodedata.normalize("NFC", name): at for name, at in aliases.items() if isinstance(at, tuple)}
        self.typed = self.text.translate(_AS_TYPED)
        variants = [(spelling, name) for name in self.known for spelling in _spellings(name)]
        uses = Counter(spelling for spelling, _ in variants)
        self.spellings = {one: name for one, name in variants if uses[one] == 1} | {name: name for name in self.known}
        self.bare = sorted(filter(_needs_no_quotes, self.spellings), key=len, reverse=True)

    def name_at(self, start: int, stop: int) -> str | None:
        """Return the name that this stretch of the text spells, if any."""
        return self.spellings.get(self.text[start:stop], self.spellings.get(self.typed[start:stop]))

    def fault(self, at: int, what: str) -> InputError:
        start = max(self.text.rfind("\n", 0, at) + 1, at - 60)
        before, after = self.text[start:at], self.text[at : at + 40].split("\n")[0]
        shown = [name if _needs_no_quotes(name) else f"`{name}`" for name in self.names[:_NAMES_SHOWN]]
        others = [name for name in self.known if name not in self.names][: min(len(self.names), _NAMES_SHOWN)]
        return InputError(
            f'In the hypothesis "{before}▶{after}", at character {at + 1}: {what} '
            f"The names are {', '.join(shown)}{', …' * (len(self.names) > _NAMES_SHOWN)}"
            f"{f' (or {_COMMA.join(others)})' * bool(others)}."
            + " To name groups that have no labels, give the model groups=."
            * (self.names[:2] == ("1", "2") and "a" in self.known)
        )

    def tokens(self) -> Iterator[Token]:
        at, is_start = 0, True
        while at < len(self.text):
            if self.text[at] != "\n" and self.text[at].isspace():
                at += 1
                continue
            yield (token := self._token(at, is_start))
            at, is_start = token.stop, token.kind == ";"
        yield Token(";", "", at, at)

    def _token(self, at: int, is_start: bool) -> Token:
        text = self.text
        if is_start and (word := re.compile(rf"({'|'.join(WORDS)})(?=[^\S\n]*([;\n]|$))", re.I).match(text, at)):
            return Token("word", word[0].lower(), at, word.end())
        if text[at] == "`":
            if (stop := text.find("`", at + 1)) < 0:
                raise self.fault(at, "this backtick is not closed.")
            if (name := self.name_at(at + 1, stop)) is None:
                raise self.fault(at, f"there is no name {text[at + 1 : stop]!r}.")
            return Token("name", name, at, stop + 1)
        found = [one for one in self.bare if text.startswith(one, at) or self.typed.startswith(one, at)]
        if stops := sorted({at + len(one) for one in found if self._ends(at + len(one))}):
            *shorter, stop = stops
            if any(self.typed[end:stop].lstrip()[0] in "-+*/<>=&,;" for end in shorter):
                raise self.fault(at, f"{text[at:stop]!r} could be one name or several. Put each name in backticks.")
            return Token("name", self.name_at(at, stop) or "", at, stop)
        if number := _NUMBER.match(text, at):
            return Token("number", number[0], at, number.end())
        if sign := _SIGN.match(text, at):
            return Token(_SAME_SIGN.get(sign[0], sign[0]), sign[0], at, sign.end())
        if unknown := re.compile(r"\w[\w.]*(\[[^\]]*\])?").match(text, at):
            raise self.fault(at, f"there is no name {unknown[0]!r}.")
        raise self.fault(at, f"{text[at]!r} has no meaning here. Use =, <, > and &, and ; between hypotheses.")

    def _ends(self, at: int) -> bool:
        return not re.match(r"[\w.\[:]", self.text[at : at + 1])


def _spellings(name: str) -> set[str]:
    """Return the ways to type a name: with plain dashes, and in a range of numbers with or without spaces."""
    typed = name.translate(_AS_TYPED)
    return {typed, RANGE.sub("-", typed), RANGE.sub(" - ", typed)}


def _needs_no_quotes(name: str) -> bool:
    return bool(re.match(r"\w|\(\w", name)) and name == name.strip() and not _NUMBER.fullmatch(name)


_DEEPEST, _MOST_ROWS = 50, 2000


class Parsed(NamedTuple):
    """One parsed hypothesis, with the rows of its equalities and inequalities.

    ``text`` is "complement" or "unconstrained" if the hypothesis is that keyword.
    """

    text: str
    equal: np.ndarray
    order: np.ndarray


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
            return Parsed(word.text, rows["="], rows[">"])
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
                return Parsed(text, rows["="], rows[">"])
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
