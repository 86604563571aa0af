"""FBF-only studies against tuned Numba and a quad loop, and single against double precision."""

import jax
import numpy as np

import jaxbf
from bench import numba_rivals, quad_rival
from bench.scenarios import SCENARIOS
from bench.timing import best_times, print_table

QUAD_REPLICATES, VMAPPED = 100, 100_000


def against_rivals(name: str) -> list[object]:
    scenario = SCENARIOS[name]._replace(sizes=(20,) if name == "genexp" else (10, 10))
    scenario = scenario._replace(truth=jaxbf.Normal(0, (1, 3))) if name == "normal" else scenario
    replicates, integral = 400_000 if name == "genexp" else 2_000_000, getattr(quad_rival, name)
    sets = list(zip(*(rows.tolist() for rows in scenario.data_sets(QUAD_REPLICATES)), strict=True))
    b = float(jaxbf.fbf(scenario.model, sets[0]).b)
    rivals = {
        "jaxbf": lambda: jaxbf.simulate(*scenario, replicates, methods="fbf", progress=False),
        "numba": lambda: numba_rivals.fbf_study(name, scenario.sizes, replicates),
        "quad": lambda: [integral(groups, 1.0) - integral(groups, b) for groups in sets],
    }
    # A user's own vmap gets as many data sets as fit in a modest array, already drawn.
    batch = [jax.numpy.tile(rows, (VMAPPED // 1000, 1)) for rows in scenario.data_sets(1000)]
    vmapped = jax.jit(jax.vmap(lambda *groups: jaxbf.fbf(scenario.model, groups).log_bf))
    rivals["vmap"] = lambda: vmapped(*batch).block_until_ready()
    difference = np.median(abs(rivals["jaxbf"]().log_bf["fbf"][:QUAD_REPLICATES, -1, 0] - rivals["quad"]()))
    by_numba = numba_rivals.fbf(name, scenario.data_sets(QUAD_REPLICATES))
    assert np.median(abs(rivals["jaxbf"]().log_bf["fbf"][:QUAD_REPLICATES, -1, 0] - by_numba)) < 1e-5
    times = best_times(rivals, 4)
    ours, theirs = replicates / times["jaxbf"], QUAD_REPLICATES / times["quad"]
    return [
        f"{name} {', '.join(map(str, scenario.sizes))}",
        ours,
        replicates / times["numba"],
        theirs,
        times["numba"] / times["jaxbf"],
        ours / theirs,
        times["vmap"] / VMAPPED * ours,
        f"{difference:.0e}",
    ]


def by_statistics() -> list[object]:
    """Return the speed over the normal rival that draws statistics, and the time for large groups over small ones."""
    model, truth, replicates = jaxbf.NormalCommonMean(0), jaxbf.Normal(0, (1, 3)), 2_000_000
    rivals = {
        str(n): lambda n=n: jaxbf.simulate(model, truth, (n, n), replicates, methods="fbf", progress=False)
        for n in (10, 200)
    }
    times = best_times(rivals | {"numba": lambda: numba_rivals.normal_study_by_statistics(replicates)}, 4)
    return [replicates / times["numba"], times["numba"] / times["10"], times["200"] / times["10"]]


def in_float32(name: str) -> list[object]:
    scenario, methods = SCENARIOS[name], ("eibf", "mibf")
    replicates = 256 if name in ("normal", "gamma") else 2048
    rivals = {
        precision: lambda p=precision: jaxbf.simulate(
            *scenario, replicates, methods=methods, precision=p, progress=False
        )
        for precision in ("float64", "float32")
    }
    double, single = (run() for run in rivals.values())
    difference = max(abs(single.log_bf[method] - double.log_bf[method]).max() for method in methods)
    times, error = best_times(rivals, 5), max(single.error[method].max() for method in methods)
    return [name, times["float64"] / times["float32"], f"{difference:.0e}", f"{error:.0e}"]


jax.config.update("jax_enable_x64", True)
print("FBF-only studies, in replicates a second, drawing included:\n")
header = [
    "Model, sizes",
    "`simulate`",
    "Numba",
    "`quad` loop",
    "Speed over Numba",
    "Speed over `quad`",
    "Time of `jit(vmap)` over `simulate`",
    "Median difference from `quad`",
]
print_table(header, list(map(against_rivals, SCENARIOS)))
print("The normal study, when the Numba rival also draws sufficient statistics:\n")
print_table(["Numba, replicates a second", "Speed over Numba", "Time for 200 + 200 over 10 + 10"], [by_statistics()])
print('`precision="float32"` for the EIBF and MIBF together, at the sizes of the first table:\n')
header = ["Model", "Speed over float64", "Largest difference in log B", "Largest `error`"]
print_table(header, list(map(in_float32, SCENARIOS)))
