"""The version gate, which chooses between `tuned` and its twin `plain` for the rest of jaxbf.

`tuned` relies on JAX's internals, and XLA can even abort the process on a hint that it no longer supports. So it is
not imported on a JAX that was not tested, or if the environment variable JAXBF_PLAIN_JAX is set.
"""

import os
from typing import TYPE_CHECKING

import jax

TESTED_VERSIONS = (0, 10), (0, 11), (0, 12)
IS_OPEN = jax.__version_info__[:2] in TESTED_VERSIONS and not os.environ.get("JAXBF_PLAIN_JAX")

if IS_OPEN and not TYPE_CHECKING:
    from jaxbf._engine.tuned import jaxprs, lanes, xla
else:
    from jaxbf._engine import plain

    jaxprs = lanes = xla = plain

Lanewise = lanes.Lanewise
append_within = xla.append_within
as_one_kernel = xla.as_one_kernel
compiler_options = xla.compiler_options
deserialized = xla.deserialized
digest_of = jaxprs.digest_of
footprint = jaxprs.footprint
materialize = xla.materialize
serialized = xla.serialized
traced = jaxprs.traced
