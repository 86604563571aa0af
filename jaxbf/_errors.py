"""The exceptions and warnings that jaxbf raises."""


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the remedy."""


class MethodUnavailableError(InputError):
    """The method does not exist for this model or these data."""


class PrecisionError(ValueError, RuntimeError):
    """A JAX transformation was applied while JAX computes in float32."""


class AccuracyWarning(UserWarning):
    """A result came with a status other than 0."""
