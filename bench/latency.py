"""What a person waits for: a first analysis, a sensitivity curve, and `jaxbf reproduce`."""

import tempfile

import numpy as np

import jaxbf
from bench.release import both_versions
from bench.scenarios import SCENARIOS
from bench.timing import best_times, in_new_process, print_table

FIRST = """
import numpy as np, jaxbf
print(jaxbf.analyze(jaxbf.{}, [np.random.default_rng(n).gamma(2, size=n) for n in {}]))
"""


def first_calls(name: str, folder: str) -> list[float]:
    """Seconds for a new process with an empty cache, and for the next one, whose data have other sizes."""
    scenario = SCENARIOS[name]
    with tempfile.TemporaryDirectory() as cache:
        codes = (FIRST.format(scenario.model, [n + more for n in scenario.sizes]) for more in (0, 1))
        return [in_new_process("-P", "-c", code, JAXBF_CACHE=cache, PYTHONPATH=folder)[0] for code in codes]


def waits(name: str, versions: dict[str, str]) -> list[object]:
    scenario = SCENARIOS[name]
    (old_cold, _), (cold, warm) = np.min([[first_calls(name, own) for own in versions.values()] for _ in range(2)], 0)
    data = [rows[0] for rows in scenario.data_sets(1)]
    rivals = {call: lambda call=call: call(scenario.model, data) for call in (jaxbf.analyze, jaxbf.sensitivity)}
    return [name, cold, cold / old_cold, warm, *best_times(rivals).values()]


def reproduce(folder: str) -> list[tuple[float, float]]:
    """Seconds and peak megabytes with an empty cache, and then with a warm one."""
    with tempfile.TemporaryDirectory() as cache:
        command = "-P", "-m", "jaxbf", "reproduce"
        return [in_new_process(*command, JAXBF_CACHE=cache, PYTHONPATH=folder)[:2] for _ in range(2)]


with both_versions() as versions:
    print("Seconds:\n")
    header = ["Model", "New process, empty cache", "Over the release's", "Warm cache"]
    print_table([*header, "`analyze` again", "`sensitivity` again"], [waits(name, versions) for name in SCENARIOS])
    runs = zip(("empty", "warm"), *map(reproduce, versions.values()), strict=True)
    rows = [[state, new[0], new[0] / old[0], new[1]] for state, old, new in runs]
    print_table(["`jaxbf reproduce`, cache", "Seconds", "Over the release's", "Peak MB"], rows)
