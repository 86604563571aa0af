"""``python -m bench.gpu``: check jaxbf on this machine's GPU, and time its studies beside the same machine's CPU.

Every check runs before any timing. On a GPU, each row goes into docs/benchmarks.md as soon as it is known. Without one,
the CPU stands in for it and the manual is left alone. The exit status is 1 if a check fails.
"""

import argparse
import functools
import os
import platform
import sys
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxbf
from bench.scenarios import EVERY_TEST, SCENARIOS
from bench.timing import figure, markdown_table, write_section
from jaxbf._factors.availability import usual_method

DEVICE, CPU = jax.local_devices()[0], jax.devices("cpu")[0]
# No timing starts after this many seconds, so that the command ends within eight minutes.
DEADLINE = time.monotonic() + 420
SEQUENTIAL = {"methods": "jzs", "stop": jaxbf.StopAt(10, start=10, every=5)}
STUDIES = {name: (own, {"methods": usual_method(own.model)}) for name, own in EVERY_TEST.items()} | {
    "Sequential JZS design": ((jaxbf.Anova(), jaxbf.Normal((0, 0.5)), (80, 80)), SEQUENTIAL),
    "MIBF, three groups": (SCENARIOS["normal"], {"methods": "mibf"}),
    "MIBF in float32": (SCENARIOS["normal"], {"methods": "mibf", "precision": "float32"}),
}
# What was compared with, the largest difference in log B, and whether every difference lies within the errors.
Check = tuple[str, float, bool]


def study(name: str, device: Any, replicates: int) -> jaxbf.Study:
    scenario, options = STUDIES[name]
    with jax.default_device(device):
        return jaxbf.simulate(*scenario, replicates, progress=False, **options)


def compared(against: str, found: Any, expected: Any, error: Any) -> Check:
    difference = abs(np.asarray(found) - np.asarray(expected))
    return against, difference.max(), bool((difference <= error).all())


def check_study(name: str) -> Check:
    found, (scenario, options) = study(name, DEVICE, 64), STUDIES[name]
    method = options["methods"]
    if "stop" in options:
        expected = study(name, CPU, 64)
        error = found.error[method] + expected.error[method]
        return compared("CPU", found.log_bf[method], expected.log_bf[method], error)
    rows = np.flatnonzero(found.status[method] == 0)[:2]
    expected = [getattr(jaxbf.reference, method)(scenario[0], found.data(int(row))) for row in rows]
    error = found.error[method][rows] + [one.error for one in expected]
    return compared("SciPy", found.log_bf[method][rows], [one.log_bf for one in expected], error)


def check_fitted() -> Check:
    model, fit = jaxbf.Fitted("a > b > 0"), jaxbf.FitSummary([0.31, 0.19], [[0.01, 0.002], [0.002, 0.008]], 120)
    found, expected = jaxbf.afbf(model, fit), jaxbf.reference.afbf(model, fit)
    return compared("SciPy", found.log_bf, expected.log_bf, found.error + expected.error)


def check_gradient() -> Check:
    model, data, step = jaxbf.GammaMeans(), jaxbf.datasets.hail().data, 1e-5
    slope = jax.jit(jax.grad(lambda b: jaxbf.fbf(model, data, b).log_bf[1, 0]))(0.3)
    above, below = (jaxbf.reference.fbf(model, data, 0.3 + side * step).log_bf[1, 0] for side in (1, -1))
    return compared("SciPy", slope, (above - below) / (2 * step), 1e-5)


def cells_of(check: Callable[[], Check]) -> list[str]:
    """Return a check's cells. One that raises must not hide the others, since a GPU may not be at hand again."""
    try:
        against, difference, is_within = check()
    except Exception as error:
        traceback.print_exc()
        return ["", type(error).__name__, "NO"]
    return [against, f"{difference:.0e}", "yes" if is_within else "NO"]


def speed(name: str, device: Any) -> float:
    """Return the replicates a second, from a run of at least half a second."""

    def timed(replicates: int) -> float:
        start = time.perf_counter()
        study(name, device, replicates)
        return time.perf_counter() - start

    replicates = 64
    while True:
        # A larger study can be the first to need a table or a larger rule, so a slow run may have been compiling.
        if (seconds := timed(replicates)) > 0.5:
            seconds = timed(replicates)
        if seconds > 0.5 or replicates >= 1 << 23:
            return replicates / seconds
        replicates = min(int(replicates * min(0.8 / seconds, 64)), 1 << 23)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.gpu", description=__doc__)
    parser.add_argument("--output", type=Path, help="a file that also gets the table")
    output, rows = parser.parse_args().output, dict[str, list[str]]()
    jax.config.update("jax_enable_x64", True)
    title = f"{DEVICE.device_kind} beside {os.cpu_count()} CPU cores; "
    title += f"Python {platform.python_version()}, JAX {jax.__version__}.\n\n"
    header = ["Test", "Against", "Difference", "Within `error`", "Device, replicates/s", "CPU, replicates/s", "Ratio"]

    def record(name: str, cells: list[str]) -> str:
        rows[name] = [*rows.get(name, [name]), *cells]
        text = title + markdown_table(header, [row + [""] * (len(header) - len(row)) for row in rows.values()])
        print(" | ".join(rows[name]), file=sys.stderr, flush=True)
        if DEVICE.platform != "cpu":
            write_section("gpu", text)
        if output:
            output.write_text(text, encoding="utf-8")
        return text

    checks = {name: functools.partial(check_study, name) for name in STUDIES}
    checks |= {"Fitted": check_fitted, "Gradient in b": check_gradient}
    # Compiling takes most of the time, and threads can share it.
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        for name, cells in zip(checks, pool.map(cells_of, checks.values()), strict=True):
            text = record(name, cells)
    for name in STUDIES:
        if "NO" not in rows[name] and time.monotonic() < DEADLINE:
            device, cpu = speed(name, DEVICE), speed(name, CPU)
            text = record(name, [figure(device), figure(cpu), figure(device / cpu)])
    print(text)
    return any("NO" in row for row in rows.values())


if __name__ == "__main__":
    sys.exit(main())
