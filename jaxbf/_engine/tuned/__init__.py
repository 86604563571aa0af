"""Everything that reads or rewrites a jaxpr, defines a primitive, or uses an experimental interface of JAX or XLA.

JAX changes these without notice, so only `_engine.gate` imports this package, and only on versions that were tested.
Each name here has a twin in `_engine.plain` that gives the same numbers more slowly.
"""

from jaxbf._engine.tuned.capture import digest_of, traced
from jaxbf._engine.tuned.compaction import append_within
from jaxbf._engine.tuned.executables import deserialized, serialized
from jaxbf._engine.tuned.fusion import as_one_kernel, materialize
from jaxbf._engine.tuned.jaxprs import footprint
from jaxbf._engine.tuned.lanes import Lanewise
from jaxbf._engine.tuned.options import compiler_options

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
