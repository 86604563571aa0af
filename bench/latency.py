"""What a person waits for: a first analysis, a sensitivity curve, and `jaxbf reproduce`."""

import tempfile

import jaxbf
from bench.scenarios import SCENARIOS
from bench.timing import best_times, in_new_process, print_table

FIRST = """
import numpy as np, jaxbf
print(jaxbf.analyze(jaxbf.{}, [np.random.default_rng(n).gamma(2, size=n) for n in {}]))
"""


def waits(name: str) -> list[object]:
    scenario, times = SCENARIOS[name], []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as store:
            first, later = (FIRST.format(scenario.model, [n + more for n in scenario.sizes]) for more in (0, 1))
            codes = first, later, "import jax; jax.devices()"
            times.append([in_new_process("-c", code, JAXBF_CACHE=store)[0] for code in codes])
    cold, warm, start = map(min, zip(*times, strict=True))
    data = [rows[0] for rows in scenario.data_sets(1)]
    rivals = {call: lambda call=call: call(scenario.model, data) for call in (jaxbf.analyze, jaxbf.sensitivity)}
    return [name, cold, warm, warm / start, *best_times(rivals).values()]


print("Seconds:\n")
header = [
    "Model",
    "New process, empty store",
    "Warm store",
    "Over JAX's start-up",
    "`analyze` again",
    "`sensitivity` again",
]
print_table(header, list(map(waits, SCENARIOS)))
with tempfile.TemporaryDirectory() as store:
    runs = [[state, *in_new_process("-m", "jaxbf", "reproduce", JAXBF_CACHE=store)[:2]] for state in ("empty", "warm")]
print_table(["`jaxbf reproduce`, store", "Seconds", "Peak MB"], runs)
