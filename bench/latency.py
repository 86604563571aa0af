"""What a person waits for: a first analysis, a sensitivity curve, and `jaxbf reproduce`."""

import tempfile

import jax
import numpy as np

import jaxbf
from bench.scenarios import SCENARIOS
from bench.timing import best_times, in_new_process, print_table
from jaxbf._analysis.fraction_curve import FractionCurve
from jaxbf._inputs.checks import check_inputs

FIRST = """
import numpy as np, jaxbf
print(jaxbf.analyze(jaxbf.{}, [np.random.default_rng(n).gamma(2, size=n) for n in {}]))
"""


def waits(name: str) -> list[object]:
    scenario = SCENARIOS[name]
    first = min(in_new_process("-c", FIRST.format(scenario.model, scenario.sizes))[0] for _ in range(3))
    data = [rows[0] for rows in scenario.data_sets(1)]
    found = jaxbf.sensitivity(scenario.model, data, intrinsic=())
    with jax.enable_x64(True):
        curve = FractionCurve(check_inputs(scenario.model, data), np.ones(len(found.hypotheses)), None)
        rivals = {"curve": lambda: curve(found.b), "call": lambda: jaxbf.sensitivity(scenario.model, data)}
        return [name, first, *best_times(rivals).values()]


print("Seconds:\n")
header = ["Model", "First `analyze`, with start-up", "200-point curve with derivatives", "Whole `sensitivity` call"]
print_table(header, list(map(waits, SCENARIOS)))
with tempfile.TemporaryDirectory() as home:
    runs = [
        [cache, *in_new_process("-m", "jaxbf", "reproduce", HOME=home, XDG_CACHE_HOME=home)[:2]]
        for cache in ("cold", "warm")
    ]
print_table(["`jaxbf reproduce`, cache", "Seconds", "Peak MB"], runs)
