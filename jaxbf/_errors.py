"""How jaxbf says that something is wrong: its exceptions, its warnings and the flags in a result's status."""

import enum
from typing import Any

# The exceptions and warnings that jaxbf raises.


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the remedy.

    >>> import jaxbf
    >>> try:
    ...     jaxbf.fbf(jaxbf.GammaMeans(), [[1, 2, 3]])
    ... except jaxbf.InputError as error:
    ...     print(str(error).split(".")[0])
    GammaMeans needs at least 2 groups, but the data have 1
    """


class MethodUnavailableError(InputError):
    """The method does not exist for this model or these data.

    >>> import jaxbf
    >>> try:
    ...     jaxbf.aibf(jaxbf.NormalMean(0), [1, 2, 4])
    ... except jaxbf.MethodUnavailableError as error:
    ...     print(str(error).split(".")[0])
    The AIBF needs two nested hypotheses, and those of NormalMean are not nested; use eibf or mibf
    """


class PrecisionError(ValueError, RuntimeError):
    """A JAX transformation was applied while JAX computes in float32.

    >>> import jax
    >>> import jaxbf
    >>> try:
    ...     jax.jit(lambda b: jaxbf.fbf(jaxbf.NormalMean(0), [1, 2, 4], b))(0.9)
    ... except jaxbf.PrecisionError as error:
    ...     print(str(error).split(".")[0])
    jaxbf needs float64 under jit, vmap and grad, but JAX is in float32 mode
    """


class AccuracyWarning(UserWarning):
    """A result came with a status other than 0.

    >>> import warnings
    >>> import jaxbf
    >>> with warnings.catch_warnings(action="ignore", category=jaxbf.AccuracyWarning):
    ...     result = jaxbf.fbf(jaxbf.NormalMean(0), [1, 1 + 1e-13, 1 + 3e-13])
    >>> jaxbf.Status(int(result.status)).name
    'ROUNDING_NOISE'
    """


class StorageError(OSError):
    """A checkpoint or a saved study cannot be read or written. Nothing that was stored is lost.

    >>> import os
    >>> import jaxbf
    >>> os.makedirs("empty", exist_ok=True)
    >>> try:
    ...     jaxbf.load_study("empty")
    ... except jaxbf.StorageError as error:
    ...     print(str(error).split(".")[0])
    empty holds no jaxbf checkpoint, or none of some scenario
    """


class CheckpointMismatchError(InputError):
    """The checkpoint belongs to a different study.

    >>> import jaxbf
    >>> model, truth = jaxbf.NormalVariances(), jaxbf.Normal()
    >>> first = jaxbf.simulate(model, truth, (5, 8), 10, methods="fbf", checkpoint="run")
    >>> try:
    ...     jaxbf.simulate(model, truth, (5, 8), 10, methods="fbf", checkpoint="run", seed=1)
    ... except jaxbf.CheckpointMismatchError as error:
    ...     print(str(error).split(".")[0])
    The checkpoint run belongs to a different study: seed is 0 there and 1 here
    """


# The flags in a result's ``status``.


class Status(enum.IntFlag):
    """Flags for what is wrong with a result; 0 when nothing is. The numbers are stored in saved studies.

    >>> import jaxbf
    >>> jaxbf.Status(2).describe()
    'The data hold zero or negative values, and this model needs positive ones.'
    """

    OK = 0
    NOT_FINITE = 1
    NOT_POSITIVE = 2
    ZERO_VARIANCE = 4
    TOO_FEW_VALUES = 8
    BAD_FRACTION = 16
    BAD_PARAMETER = 32
    BAD_SUMMARY = 64
    NO_TRAINING_SAMPLE = 128
    OUT_OF_RANGE = 256
    DIVERGENT = 512
    INACCURATE = 1024
    UNRELIABLE_SUBSET = 2048
    CLOSE_PAIRS = 4096
    ROUNDING_NOISE = 8192
    TOO_FEW_EVENTS = 16384
    BAD_OBSERVATION = 32768

    def describe(self) -> str:
        """Return one sentence for each flag that is set."""
        return " ".join(_SENTENCES[flag] for flag in self) or "All is well."


# A result with only these flags still has its value and error. Every other flag comes with NaN.
ADVISORY = Status.INACCURATE | Status.UNRELIABLE_SUBSET | Status.CLOSE_PAIRS | Status.ROUNDING_NOISE


def has_value(status: Any) -> Any:
    """Return whether a status has only advisory flags. It takes integers, and NumPy and JAX arrays of them."""
    return status & (~int(ADVISORY) & 0xFFFF) == 0


_SENTENCES = {
    Status.NOT_FINITE: "The data hold NaN or infinity; remove those values.",
    Status.NOT_POSITIVE: "The data hold zero or negative values, and this model needs positive ones.",
    Status.ZERO_VARIANCE: "A group has zero variance, so an integral diverges; record more digits.",
    Status.TOO_FEW_VALUES: "A group has fewer than two values; drop it or add data.",
    Status.BAD_FRACTION: "The fraction b is outside the range in which the integrals exist.",
    Status.BAD_PARAMETER: "A parameter of the model is NaN or infinite.",
    Status.BAD_SUMMARY: "No data set has these summary statistics; check them.",
    Status.NO_TRAINING_SAMPLE: "No training sample has finite marginals (ties do this); use the FBF.",
    Status.OUT_OF_RANGE: (
        "The numbers span too many orders of magnitude for the floating-point type; check the data and their units."
    ),
    Status.DIVERGENT: (
        "An integral diverges, or has no smooth peak; use a larger b or a larger training sample. In a regression the "
        "predictors are collinear, or separate the outcomes; use more rows or fewer terms."
    ),
    Status.INACCURATE: (
        "The quadrature has not converged and `error` is large; raise `order`, or a custom model's training order."
    ),
    Status.UNRELIABLE_SUBSET: (
        "A few training samples dominate the random subset, so `error` may be too small; "
        "raise `subset_size` or use the MIBF."
    ),
    Status.TOO_FEW_EVENTS: (
        "A group has too few events (observed failures), or the counts are too few in all; test longer or more units."
    ),
    Status.BAD_OBSERVATION: (
        "A count is no whole number or exceeds its trials, an exposure or a standard error is not positive, or an "
        "outcome or an event flag is not 0 or 1."
    ),
    Status.CLOSE_PAIRS: (
        "One or a few close pairs of values (near ties) dominate this average of training samples; use the MIBF."
    ),
    Status.ROUNDING_NOISE: (
        "A group varies only in its last digits, which may be all rounding noise; if its values are meant to be "
        "equal, round them."
    ),
}
