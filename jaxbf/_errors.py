"""The exceptions and warnings that jaxbf raises."""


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
