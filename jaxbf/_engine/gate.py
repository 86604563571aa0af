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
    from jaxbf._engine import tuned as _chosen
else:
    from jaxbf._engine import plain as _chosen

Lanewise = _chosen.Lanewise
append_within = _chosen.append_within
as_one_kernel = _chosen.as_one_kernel
compiler_options = _chosen.compiler_options
deserialized = _chosen.deserialized
digest_of = _chosen.digest_of
footprint = _chosen.footprint
materialize = _chosen.materialize
serialized = _chosen.serialized
traced = _chosen.traced
