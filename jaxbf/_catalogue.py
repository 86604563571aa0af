"""The built-in models. Their one registration is their line in ``__init__.pyi``, which is read without loading JAX."""

import re
from importlib import resources

_LINES = re.findall(r"from \._models\.(\w+) import (\w+)", (resources.files("jaxbf") / "__init__.pyi").read_text())
# The class in each module of `_models`. Its reference is in the module of the same name.
CLASSES: dict[str, str] = dict(_LINES)
# The modules by their names on the command line.
COMMAND_NAMES = {module.replace("_", "-"): module for module in CLASSES}
