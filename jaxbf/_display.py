"""Documents of headings, sentences and tables, shown as text or as HTML. Every label stays plain text."""

import html
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

_WIDTH = 100
# Jeffreys's grades: each word holds from its Bayes factor up to the next.
GRADES = ((1, "weak"), (3, "moderate"), (10, "strong"), (30, "very strong"), (100, "extreme"))


class Heading(NamedTuple):
    text: str


class Lead(NamedTuple):
    """The opening sentence. It stays on one line, so that it can be copied whole."""

    text: str


class Lines(NamedTuple):
    """Short paragraphs without blank lines between them."""

    texts: Sequence[str]


class Table(NamedTuple):
    """A table of text. ``align`` has "l" or "r" for each column. A header of None is not shown."""

    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]
    align: str

    @classmethod
    def of(cls, columns: Mapping[str, Iterable[str]], align: str) -> "Table":
        """Return the table of these columns, each under its name."""
        return cls(list(columns), list(zip(*columns.values(), strict=True)), align)


Block = str | Heading | Lead | Lines | Table


class Printable:
    """A base class for results that show their `_blocks` as text in a terminal and as HTML in a notebook."""

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self) -> str:
        """Return the result as an HTML fragment."""
        return f'<div class="jaxbf">\n{chr(10).join(map(_html_block, _filled(self._blocks())))}\n</div>'


class Document(Printable, str):
    """Text that also shows as HTML in a notebook."""

    blocks: list[Block]

    @classmethod
    def of(cls, blocks: list[Block]) -> "Document":
        document = cls(as_text(blocks))
        document.blocks = blocks
        return document

    def _blocks(self) -> list[Block]:
        return self.blocks


def as_text(blocks: Sequence[Block]) -> str:
    return "\n\n".join(map(_text_block, _filled(blocks)))


def _filled(blocks: Sequence[Block]) -> list[Block]:
    """Return the blocks that have something to show. A table without rows is left out with its header."""
    return [x for x in blocks if (x.rows if isinstance(x, Table) else x.texts if isinstance(x, Lines) else x)]


def printable(text: str) -> str:
    """Return the text with spaces in place of line breaks and terminal control codes, which a label can contain."""
    return "".join(character if character.isprintable() else " " for character in text)


def _text_block(block: Block) -> str:
    if isinstance(block, str):
        return textwrap.fill(printable(block), _WIDTH, break_long_words=False, break_on_hyphens=False)
    if isinstance(block, Lead):
        return printable(block.text)
    if isinstance(block, Lines):
        return "\n".join(map(_text_block, block.texts))
    if isinstance(block, Heading):
        return f"{printable(block.text)}\n{'=' * min(len(block.text), _WIDTH)}"
    rows = [list(map(printable, row)) for row in ([block.header] if block.header else []) + list(block.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust if side == "l" else str.rjust for side in block.align]
    lines = ["  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)) for row in rows]
    return "\n".join(line.rstrip() for line in lines)


def _escape(text: str) -> str:
    # Notebooks typeset whatever stands between two dollar signs of one text node.
    return html.escape(text).replace("$", '<span class="tex2jax_ignore mathjax_ignore">$</span>')


def _html_block(block: Block) -> str:
    if isinstance(block, str):
        return f"<p>{_escape(block)}</p>"
    if isinstance(block, Lead):
        return f"<p><strong>{_escape(block.text)}</strong></p>"
    if isinstance(block, Lines):
        return "\n".join(map(_html_block, block.texts))
    if isinstance(block, Heading):
        return f"<h3>{_escape(block.text)}</h3>"

    def row(cells: Sequence[str], tag: str) -> str:
        sides = ["left" if side == "l" else "right" for side in block.align]
        parts = (f'<{tag} style="text-align:{s}">{_escape(c)}</{tag}>' for c, s in zip(cells, sides, strict=True))
        return f"<tr>{''.join(parts)}</tr>"

    body = "".join(row(cells, "td") for cells in block.rows)
    head = f"<thead>{row(block.header, 'th')}</thead>" if block.header else ""
    return f'<table style="margin-bottom:1em">{head}<tbody>{body}</tbody></table>'


def hypothesis_table(hypotheses: Sequence[str]) -> Table:
    return Table(None, [(f"H{index + 1}:", text) for index, text in enumerate(hypotheses)], "ll")


def factor_columns(log_bf: Any, pairs: Iterable[tuple[int, int]]) -> dict[str, Iterable[str]]:
    """Return a column of Bayes factors for each pair of hypotheses, from matrices of their logs."""
    return {f"B, H{j + 1} against H{i + 1}": map(from_log, log_bf[:, j, i]) for j, i in pairs}


def by_sentence(remarks: Iterable[tuple[str, str]]) -> tuple[str, ...]:
    """Return each distinct sentence of these (method, sentence) pairs once, after the methods for which it holds."""
    methods: dict[str, list[str]] = {}
    for method, sentence in remarks:
        methods.setdefault(sentence, []).append(method.upper())
    return tuple(f"{', '.join(names)}: {sentence}" for sentence, names in methods.items())


def from_log(log_value: float, digits: int = 4) -> str:
    """Format exp(log_value) in decimal, even if it is beyond the range of a float."""
    if abs(log_value) < 700 or not math.isfinite(log_value):
        return f"{math.exp(log_value):.{digits}g}"
    exponent, fraction = divmod(log_value / math.log(10), 1)
    mantissa, carry = f"{10**fraction:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent) + int(carry):+d}"


def strength(log_bf: float) -> str:
    """Return Jeffreys's grade of the evidence, whichever way it points."""
    return [word for bound, word in GRADES if abs(log_bf) >= math.log(bound)][-1]


def for_or_against(log_bf: float) -> str:
    return f"{strength(log_bf)} {'for' if log_bf > 0 else 'against'}"


def with_interval(value: float, low: float, high: float, digits: int = 4) -> tuple[str, str]:
    """Format an estimate and its interval, with more digits if these are needed to tell the ends apart."""
    ratio = abs(value) / (high - low) if high > low else 0
    digits = min(digits + int(math.log10(ratio)), 16) if 1 < ratio < math.inf else digits

    def shown(x: float) -> str:
        return f"{x:.0f}" if 10**digits <= abs(x) < 1e7 else f"{x:#.{digits}g}".removesuffix(".")

    return shown(value), f"{shown(low)} to {shown(high)}"


def count(value: float) -> str:
    return f"{value:,.0f}" if value < 1e15 else f"{value:.3g}" if value < math.inf else "over 1e308"


def probability(value: float) -> str:
    if value > 0.99995:
        return "> 0.9999"
    return f"{value:.4f}" if value >= 1e-4 else f"{value:.1e}" if value > 1e-300 else "< 1e-300"


def describe_pvalue(pvalue: float) -> str:
    return "p < 1e-100" if pvalue < 1e-100 else f"p = {pvalue:.3g}"
