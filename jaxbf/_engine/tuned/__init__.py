"""Everything that reads or rewrites a jaxpr, defines a primitive, or uses an experimental interface of JAX or XLA.

JAX changes these without notice, so only `_engine.gate` imports this package, and only on versions that were tested.
Each name here has a twin in `_engine.plain` that gives the same numbers more slowly.
"""

from jaxbf._engine.tuned.jaxprs import digest_of, footprint, traced
from jaxbf._engine.tuned.lanes import Lanewise
from jaxbf._engine.tuned.xla import (
    append_within,
    as_one_kernel,
    compiler_options,
    deserialized,
    materialize,
    serialized,
)

__all__ = [
    "Lanewise",
    "append_within",
    "as_one_kernel",
    "compiler_options",
    "deserialized",
    "digest_of",
    "footprint",
    "materialize",
    "serialized",
    "traced",
]
