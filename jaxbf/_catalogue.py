"""The list of built-in models. It is read from ``__init__.pyi``, their only registration, without loading JAX."""

import re
from importlib import resources

_LINES = re.findall(r"from \._models\.(\w+) import (\w+)", (resources.files("jaxbf") / "__init__.pyi").read_text())
# The class in each module of `_models`.
CLASSES: dict[str, str] = dict(_LINES)
# The modules by their names on the command line.
COMMAND_NAMES = {module.replace("_", "-"): module for module in CLASSES}
