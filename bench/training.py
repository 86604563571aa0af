"""The cost of one training sample, for jaxbf and its rivals. Every rival is first checked to agree."""

import itertools
import math

import jax
import numpy as np

import jaxbf
from bench import numba_rival, numpy_rival, quad_rival
from bench.scenarios import SCENARIOS
from bench.timing import best_times, print_table

DATA_SETS = {"normal": 256, "lognormal": 1024, "gamma": 256, "genexp": 2048}
QUAD_SAMPLES = 100


def measure(name: str) -> list[list[object]]:
    scenario, count = SCENARIOS[name], DATA_SETS[name]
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

    rows = []
    for method in ("aibf" if "aibf" in report else "eibf", "mibf"):
        function, average = getattr(jaxbf, method), numpy_rival.median if method == "mibf" else np.mean
        vmapped = jax.jit(jax.vmap(lambda *groups, function=function: function(scenario.model, groups).log_bf))
        rivals = {
            "simulate": lambda method=method: jaxbf.simulate(*scenario, count, methods=method, progress=False),
            "vmap": lambda vmapped=vmapped: vmapped(*batch).block_until_ready(),
            "numpy": lambda average=average: [average(ratios(groups)) for groups in sets],
            "quad": lambda: [integral(sample, 1.0) for sample in pairs],
        }
        if name == "normal":
            compiled = numba_rival.log_medians if method == "mibf" else numba_rival.log_means
            assert abs(compiled(*batch, 0.0)[0] - np.log(average(first.copy()))) < 1e-9
            rivals["numba"] = lambda compiled=compiled: compiled(*batch, 0.0)
        ns = {key: 1e9 * t / (QUAD_SAMPLES if key == "quad" else samples) for key, t in best_times(rivals).items()}
        best = min(ns["simulate"], ns["vmap"])
        times = [ns.get(key, "") for key in ("simulate", "vmap", "numba", "numpy", "quad")]
        ratios_to_best = [ns[key] / best if key in ns else "" for key in ("vmap", "numba", "numpy", "quad")]
        rows.append([f"{name} {', '.join(map(str, scenario.sizes))}", method.upper(), *times, *ratios_to_best])
    return rows


jax.config.update("jax_enable_x64", True)
found = [row for name in SCENARIOS for row in measure(name)]
print("Nanoseconds for each training sample:\n")
print_table(
    ["Model, sizes", "Method", "`simulate`", "`jit(vmap)`", "Numba", "NumPy", "`quad`"], [row[:7] for row in found]
)
print("Time relative to jaxbf's faster route:\n")
print_table(["Model, sizes", "Method", "`jit(vmap)`", "Numba", "NumPy", "`quad`"], [row[:2] + row[7:] for row in found])
