"""The cost of one training sample, for jaxbf and its rivals. Every rival is first checked to agree."""

import itertools
import math

import jax
import numpy as np

import jaxbf
from bench import numba_rivals, numpy_rival, quad_rival
from bench.scenarios import SCENARIOS
from bench.timing import best_times, print_table

# The model, other sizes than its scenario's, and the number of data sets.
CASES = [
    ("normal", None, 256),
    ("normal", (19, 17, 21), 32),
    ("lognormal", None, 1024),
    ("gamma", None, 256),
    ("genexp", None, 2048),
]
QUAD_SAMPLES = 100


def measure(name: str, sizes: tuple[int, ...] | None, count: int) -> list[list[object]]:
    scenario = SCENARIOS[name]._replace(sizes=sizes or SCENARIOS[name].sizes)
    batch, ratios, integral = scenario.data_sets(count), getattr(numpy_rival, name), getattr(quad_rival, name)
    sets, samples = list(zip(*batch, strict=True)), count * math.prod(math.comb(n, 2) for n in scenario.sizes)
    pairs = itertools.product(*(itertools.combinations(x.tolist(), 2) for x in sets[0]))
    pairs, first = list(itertools.islice(pairs, QUAD_SAMPLES)), ratios(sets[0])

    # Differences cancel the factors that a rival may leave out.
    by_quad = -np.array([integral(sample, 1.0) for sample in pairs])
    assert np.median(abs(np.diff(by_quad - np.log(first[:QUAD_SAMPLES])))) < (0.1 if name == "genexp" else 1e-6)
    report = jaxbf.analyze(scenario.model, sets[0])
    expected = np.log(numpy_rival.median(first.copy())) - np.log(first).mean()
    assert abs((report["mibf"].log_bf - report["gibf"].log_bf)[-1, 0] - expected) < 1e-8

    by_numba = numba_rivals.training(name, batch, True) - numba_rivals.training(name, batch, False)
    assert abs((report["mibf"].log_bf - report["eibf"].log_bf)[-1, 0] - by_numba[0]) < 1e-8

    rows = []
    for method in ("aibf" if "aibf" in report else "eibf", "mibf"):
        function, average = getattr(jaxbf, method), numpy_rival.median if method == "mibf" else np.mean
        vmapped = jax.jit(jax.vmap(lambda *groups, function=function: function(scenario.model, groups).log_bf))
        rivals = {
            "simulate": lambda method=method: jaxbf.simulate(*scenario, count, methods=method, progress=False),
            "vmap": lambda vmapped=vmapped: vmapped(*batch).block_until_ready(),
            "numpy": lambda average=average: [average(ratios(groups)) for groups in sets[: count // 16]],
            "quad": lambda: [integral(sample, 1.0) for sample in pairs],
        }
        rivals["numba"] = lambda method=method: numba_rivals.training(name, batch, method == "mibf")
        done = {"quad": QUAD_SAMPLES, "numpy": samples / 16}
        ns = {key: 1e9 * t / done.get(key, samples) for key, t in best_times(rivals).items()}
        best = min(ns["simulate"], ns["vmap"])
        times = [ns[key] for key in ("simulate", "vmap", "numba", "numpy", "quad")]
        ratios_to_best = [ns[key] / best for key in ("vmap", "numba", "numpy", "quad")]
        rows.append([f"{name} {', '.join(map(str, scenario.sizes))}", method.upper(), *times, *ratios_to_best])
    return rows


jax.config.update("jax_enable_x64", True)
found = [row for case in CASES for row in measure(*case)]
print("Nanoseconds for each training sample:\n")
print_table(
    ["Model, sizes", "Method", "`simulate`", "`jit(vmap)`", "Numba", "NumPy", "`quad`"], [row[:7] for row in found]
)
print("Time relative to jaxbf's faster route:\n")
print_table(["Model, sizes", "Method", "`jit(vmap)`", "Numba", "NumPy", "`quad`"], [row[:2] + row[7:] for row in found])
