"""The hardware and the versions."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import jax

described = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
name = match[1] if (match := re.search(r"model name\s*: (.*)", described)) else platform.processor()
# A virtual machine often hides the model's name, but not its numbers.
numbers = [match[1] for key in ("cpu family", "model") if (match := re.search(rf"{key}\s*: (\d+)", described))]
name += " (family {}, model {})".format(*numbers) if len(numbers) == 2 else ""
vectors = ", AVX-512" if "avx512f" in described else ", AVX2" if "avx2" in described else ""
versions = ", ".join(f"{package} {version(package.lower())}" for package in ("JAX", "NumPy", "SciPy", "Numba"))
print(f"{name}, {os.cpu_count()} cores{vectors}; JAX backend: {jax.default_backend()}.")
print(f"Python {platform.python_version()}, {versions}.")
