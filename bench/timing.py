"""Timing, and Markdown tables of the results."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path


def best_times(rivals: dict[str, Callable[[], object]], rounds: int = 7) -> dict[str, float]:
    """Seconds for each rival's fastest round, after a warm-up. They take turns, so that drift hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds + 1):
        for name, run in rivals.items():
            start = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - start)
    return {name: min(found[1:]) for name, found in times.items()}


def in_new_process(*arguments: str, **environment: str) -> tuple[float, float, str]:
    """Seconds, peak megabytes and output of a new Python process."""
    start = time.perf_counter()
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3), output


def figure(value: float) -> str:
    """Three significant digits."""
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:#.3g}"


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    return "".join(
        f"| {' | '.join(figure(cell) if isinstance(cell, float) else str(cell) for cell in row)} |\n"
        for row in [header, ["---"] * len(header), *rows]
    )


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print(markdown_table(header, rows))


def write_section(name: str, text: str) -> None:
    """Replace this benchmark's figures in the manual."""
    page = Path(__file__).parent.parent / "docs" / "benchmarks.md"
    before, _, after = re.split(f"<!-- /?{name} -->\n", page.read_text(encoding="utf-8"))
    page.write_text(f"{before}<!-- {name} -->\n{text}<!-- /{name} -->\n{after}", encoding="utf-8")
