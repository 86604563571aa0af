"""Compiled code as bytes, for the cache on disk."""

from typing import Any

from jax.experimental.serialize_executable import deserialize_and_load, serialize


def serialized(compiled: Any) -> Any:
    return serialize(compiled)


def deserialized(code: Any, devices: Any) -> Any:
    content, arguments, results = code
    return deserialize_and_load(content, arguments, results, backend=devices[0].client, execution_devices=list(devices))
