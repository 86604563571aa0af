"""What each piece behind the version gate gains over its twin in public JAX, on the work that it serves."""

import json
import sys
import tempfile
import time
from collections.abc import Callable

import jax

import jaxbf
from bench.timing import best_times, in_new_process, print_table
from jaxbf._engine import gate, plain

FBF = "FBF, normal 10, 10", "FBF, gamma 10, 10", "FBF, `Anova` 10, 10"
AIBF, MIBF = "AIBF, normal 10, 10, 20", "MIBF, normal 10, 10, 20"
FIRST, LATER, EDITED = "first `analyze`", "`analyze` in a later process", "a study after a sampler's constant changed"
# For each piece: the names that give way to their twins, and the work that is timed.
PIECES = {
    "the lanes": (["Lanewise"], FBF),
    "fusion barriers": (["materialize"], (FBF[0], MIBF)),
    "a loop as one kernel, with its compaction": (["as_one_kernel", "footprint", "append_within"], (AIBF, MIBF)),
    "XLA's options": (["compiler_options"], (FIRST, FBF[0])),
    "stored programs": (["deserialized"], (LATER,)),
    "constants as arguments": (["traced"], (EDITED,)),
}


def study(model: jaxbf.Model, truth: object, sizes: tuple[int, ...], replicates: int, method: str) -> Callable:
    def run() -> object:
        return jaxbf.simulate(model, truth, sizes, replicates, methods=method, summary_only=True, progress=False)

    return lambda: best_times({"": run}, 3)[""]


def once(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def edited() -> float:
    def run(shift: float) -> object:
        def sampler(key: jax.Array, sizes: tuple[int, ...]) -> jax.Array:
            return shift + jax.random.normal(key, sizes)

        return jaxbf.simulate(jaxbf.NormalMean(0), sampler, 20, 1000, methods="fbf", progress=False)

    run(0.1)
    return once(lambda: run(0.2))


def seconds(work: str) -> float:
    normal, three = jaxbf.NormalCommonMean(0), jaxbf.Normal(0, (1, 1, 3))
    if work in (FIRST, LATER):
        return once(lambda: jaxbf.analyze(jaxbf.GammaMeans(), jaxbf.datasets.hail().data))
    return {
        FBF[0]: study(normal, jaxbf.Normal(0, (1, 3)), (10, 10), 300_000, "fbf"),
        FBF[1]: study(jaxbf.GammaMeans(), jaxbf.Gamma(1, (1, 3)), (10, 10), 200_000, "fbf"),
        FBF[2]: study(jaxbf.Anova(), jaxbf.Normal(), (10, 10), 300_000, "fbf"),
        AIBF: study(normal, three, (10, 10, 20), 512, "aibf"),
        MIBF: study(normal, three, (10, 10, 20), 256, "mibf"),
        EDITED: edited,
    }[work]()


def measured(names: list[str], works: tuple[str, ...], **environment: str) -> dict[str, float]:
    """Return the seconds of each work in a new process, in which these names give way."""
    found = in_new_process("-m", "bench.gate", json.dumps([names, works]), **{"JAXBF_CACHE": "off"} | environment)
    return json.loads(found[2])


if len(sys.argv) > 1:
    names, works = json.loads(sys.argv[1])
    vars(gate).update({name: getattr(plain, name) for name in names})
    print(json.dumps({work: seconds(work) for work in works}))
else:
    with tempfile.TemporaryDirectory() as folder:
        every = FIRST, *FBF, AIBF, MIBF, EDITED
        tuned = measured([], every, JAXBF_CACHE=folder) | measured([], (LATER,), JAXBF_CACHE=folder)
        rows = [
            [piece, work, slower / tuned[work]]
            for piece, (names, works) in PIECES.items()
            for work, slower in measured(names, works, JAXBF_CACHE=folder if LATER in works else "off").items()
        ]
    shut = measured([], (FIRST, *FBF, AIBF, MIBF), JAXBF_PLAIN_JAX="1")
    rows += [["all of them", work, slower / tuned[work]] for work, slower in shut.items()]
    print_table(["Without", "Work", "Time over that of the tuned path"], rows)
