"""The tokenizer for hypotheses. The known names decide where a name ends, so a name may contain spaces and signs."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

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
