"""Every private or experimental JAX interface that jaxbf uses, each with a plain fallback.

These only make jaxbf faster. If a JAX moves or changes one, every result stays the same. No other module may import
from `jax.experimental`. Only `forks` reads a private attribute, with a default, since it must not import JAX.
"""

import importlib
from collections.abc import Callable
from typing import Any

import jax

# XLA can abort the process on a call that it is told to compile as one kernel, so only tested versions are trusted.
_TESTED_VERSIONS = (0, 10), (0, 12)


def _optional(name: str, *modules: str) -> Any:
    """Return the attribute of the first of these modules that has it, or None."""
    for module in modules:
        try:
            return getattr(importlib.import_module(f"jax.experimental.{module}"), name)
        except (ImportError, AttributeError):
            continue
    return None


_metadata_call = _optional("xla_metadata_call", "xla_metadata", "scheduling_groups")
_serialize, _deserialize = (_optional(name, "serialize_executable") for name in ("serialize", "deserialize_and_load"))

HAS_ONE_KERNEL = _metadata_call is not None and _TESTED_VERSIONS[0] <= jax.__version_info__[:2] <= _TESTED_VERSIONS[1]


def not_inlined(function: Callable[..., Any], as_one_kernel: bool = False) -> Callable[..., Any]:
    """Return the function as a call that XLA's CPU compiler keeps apart from the code around it, if it can."""
    if _metadata_call is None:
        return function
    return _metadata_call(function, inlineable="false", **({"xla_cpu_small_call": "true"} if as_one_kernel else {}))


def serialized(compiled: Any) -> Any:
    """Return compiled code in a form that can be pickled, or None if this JAX cannot."""
    return _serialize(compiled) if _serialize and _deserialize else None


def deserialized(code: Any, devices: Any) -> Any:
    """Return the compiled code that `serialized` gave, loaded on these devices."""
    return _deserialize(*code, devices[0].client, list(devices))
