"""How time and memory grow. Each case runs in a new process, and is timed after its compilation."""

from bench.timing import in_new_process, print_table

TIMED = """
import time, numpy as np, jaxbf
def run(full):
    {}
run(False)
times = []
while len(times) < 5 and sum(times) < 8:
    start = time.perf_counter()
    run(True)
    times.append(time.perf_counter() - start)
print(min(times))
"""
STUDY = (
    "jaxbf.simulate(jaxbf.NormalCommonMean(0), jaxbf.Normal(), {}, {} if full else 1, methods={}, summary_only=True)"
)
LARGE = "jaxbf.fbf(jaxbf.{}(), list(np.random.default_rng(0).gamma(2, size=({}, {}))))"
GROUPS = {"NormalCommonMean": 2, "LognormalVariances": 2, "GammaMeans": 2, "GenExpShape": 1}
GROUPS |= {"NormalMean": 1, "TwoNormalMeans": 2, "NormalVariances": 2, "LifetimeFamily": 1}


def compared(label: str, small: str, large: str) -> list[object]:
    (_, low, before), (_, high, after) = (in_new_process("-c", TIMED.format(call)) for call in (small, large))
    return [label, float(before), float(after), float(after) / float(before), low, high]


rows = [
    compared("FBF study, 1e6 and 1e7 replicates", *(STUDY.format((10, 10), n, '"fbf"') for n in (10**6, 10**7))),
    *(
        compared(
            f"{method.upper()} study of 200 replicates, 384,750 and 3,829,275 training samples",
            *(STUDY.format(sizes, 200, repr(method)) for sizes in ((10, 10, 20), (10, 10, 62))),
        )
        for method in ("aibf", "mibf")
    ),
    *(
        compared(f"FBF of {name}, 1e5 and 1e6 observations", *(LARGE.format(name, k, n // k) for n in (10**5, 10**6)))
        for name, k in GROUPS.items()
    ),
]
print_table(["Case", "Seconds, small", "Seconds, large", "Ratio", "Peak MB, small", "Peak MB, large"], rows)
