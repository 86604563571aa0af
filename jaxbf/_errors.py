"""The exceptions and warnings that jaxbf raises."""


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the remedy."""


class MethodUnavailableError(InputError):
    """The method does not exist for this model or these data."""


class PrecisionError(ValueError, RuntimeError):
    """A JAX transformation was applied while JAX computes in float32."""


class AccuracyWarning(UserWarning):
    """A result came with a status other than 0."""


class StorageError(OSError):
    """A checkpoint or a saved study cannot be read or written. Nothing that was stored is lost."""


class CheckpointMismatchError(InputError):
    """The checkpoint belongs to a different study."""
