"""The hardware and the versions."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import jax

described = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
name = match[1] if (match := re.search(r"model name\s*: (.*)", described)) else platform.processor()
vectors = ", AVX-512" if "avx512f" in described else ", AVX2" if "avx2" in described else ""
versions = ", ".join(f"{package} {version(package.lower())}" for package in ("JAX", "NumPy", "SciPy", "Numba"))
print(f"{name}, {os.cpu_count()} cores{vectors}; JAX backend: {jax.default_backend()}.")
print(f"Python {platform.python_version()}, {versions}.")
