"""What a person waits for: a first analysis, a sensitivity curve, and `jaxbf reproduce`."""

import tempfile

import numpy as np

import jaxbf
from bench.scenarios import SCENARIOS
from bench.timing import best_times, in_new_process, print_table

FIRST = """
import numpy as np, jaxbf
print(jaxbf.analyze(jaxbf.{}, [np.random.default_rng(n).gamma(2, size=n) for n in {}]))
"""


def first_calls(name: str) -> list[float]:
    """Seconds for a new process with an empty cache, and for the next one, whose data have other sizes."""
    scenario = SCENARIOS[name]
    with tempfile.TemporaryDirectory() as cache:
        codes = (FIRST.format(scenario.model, [n + more for n in scenario.sizes]) for more in (0, 1))
        return [in_new_process("-c", code, JAXBF_CACHE=cache)[0] for code in codes]


def waits(name: str) -> list[object]:
    scenario = SCENARIOS[name]
    cold, warm = np.min([first_calls(name) for _ in range(2)], 0)
    data = [rows[0] for rows in scenario.data_sets(1)]
    rivals = {call: lambda call=call: call(scenario.model, data) for call in (jaxbf.analyze, jaxbf.sensitivity)}
    return [name, cold, warm, *best_times(rivals).values()]


def reproduce() -> list[list[object]]:
    """Seconds and peak megabytes with an empty cache, and then with a warm one."""
    with tempfile.TemporaryDirectory() as cache:
        command = "-m", "jaxbf", "reproduce"
        return [[state, *in_new_process(*command, JAXBF_CACHE=cache)[:2]] for state in ("empty", "warm")]


print("Seconds:\n")
header = ["Model", "New process, empty cache", "Warm cache", "`analyze` again", "`sensitivity` again"]
print_table(header, list(map(waits, SCENARIOS)))
print_table(["`jaxbf reproduce`, cache", "Seconds", "Peak MB"], reproduce())
