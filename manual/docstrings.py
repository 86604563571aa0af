"""A Griffe extension: examples become code blocks, and arguments that share a line get one each."""

import re
from typing import Any

import griffe


def _one_each(found: re.Match[str]) -> str:
    return "\n".join(f"    {name}: {found[2]}" for name in found[1].split(", "))


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.is_attribute and not obj.labels & {"property", "cached"}:
            obj.docstring = None  # Inspection finds that of the value's type.
        if obj.docstring:
            text = re.sub(r"(?m)^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value)
            obj.docstring.value = re.sub(r"(?m)^    (\w+(?:, \**\w+)+): (.*(?:\n {8}.*)*)", _one_each, text)
