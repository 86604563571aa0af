"""Everything that reads or rewrites a jaxpr, defines a primitive, or uses an experimental interface of JAX or XLA.

JAX changes these without notice, so only `_engine.gate` imports this package, and only on versions that were tested.
Each name that the gate takes has a twin in `_engine.plain` that gives the same numbers more slowly.
"""
