"""A private, per-user cache of compiled code. Whoever can write to it can run code as the user."""

import os
import warnings
from pathlib import Path

import jax
import platformdirs


def configure_cache(disabled: bool) -> None:
    if disabled or os.environ.get("JAXBF_NO_CACHE"):
        jax.config.update("jax_enable_compilation_cache", False)
        return
    folder = platformdirs.user_cache_path("jaxbf", appauthor=False)
    if problem := _problem(folder):
        warnings.warn(f"Compiled code is not cached: {folder} {problem}.", stacklevel=1)
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _problem(folder: Path) -> str | None:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except OSError as error:
        return f"cannot be created ({error.strerror})"
    if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o022):
        return "can be written by other users; delete it"
    return None
