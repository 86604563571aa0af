"""The cost of a look in a sequential study, how it grows with the largest size, and a vectorised NumPy rival."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.special import gammaln

import jaxbf
from bench.timing import best_times, print_table

RULE, REPLICATES = jaxbf.StopAt(10, start=10, every=5), 131_072
CASES = {
    "Anova": (jaxbf.Anova(), jaxbf.Normal((0, 0.3))),
    "NormalCommonMean": (jaxbf.NormalCommonMean(0), jaxbf.Normal(0.15, (1, 2))),
    "LognormalVariances": (jaxbf.LognormalVariances(), jaxbf.Lognormal(0, (1, 1.2))),
    "GammaMeans": (jaxbf.GammaMeans(), jaxbf.Gamma(2, (1, 1.25))),
    "PoissonRates": (jaxbf.PoissonRates(), jaxbf.Poisson((3, 3.5))),
}


def study(name: str, size: int, replicates: int, stop: jaxbf.StopAt | None = None) -> jaxbf.Study:
    return jaxbf.simulate(*CASES[name], (size, size), replicates, methods="fbf", stop=stop, progress=False)


def looks_taken(found: jaxbf.Study, method: str = "fbf") -> int:
    return int((np.searchsorted(found.looks[:, 0], found.stopped_at[method]) + 1).sum())


def cost_of_a_look(name: str) -> list[object]:
    rivals = {"looks": lambda: study(name, 200, REPLICATES, RULE), "fixed": lambda: study(name, 10, 4 * REPLICATES)}
    times = best_times(rivals, 3)
    look, fixed = times["looks"] / looks_taken(rivals["looks"]()), times["fixed"] / (4 * REPLICATES)
    return [name, 1e9 * look, 1e9 * fixed, look / fixed]


def numpy_study(seed: int, replicates: int) -> np.ndarray:
    """Return the stopping sizes of the two-group ANOVA's FBF, whose log is a closed form in t."""
    rng, stopped, alive = np.random.default_rng(seed), np.full(replicates, 200), np.arange(replicates)
    sums, squares = np.zeros((2, replicates)), np.zeros(replicates)
    for n in range(10, 201, 5):
        new = rng.standard_normal((10 if n == 10 else 5, 2, len(alive)))
        sums += new.sum(axis=0)
        squares += np.einsum("ijk,ijk->k", new, new)
        between = (sums[1] - sums[0] + 0.3 * n) ** 2 / (2 * n)
        within = squares - np.einsum("jk,jk->k", sums, sums) / n
        constant = gammaln(n - 1) - gammaln(n - 0.5) - gammaln(0.5)
        stops = abs(constant + (n - 1.5) * np.log1p(between / within)) >= np.log(10)
        stopped[alive[stops]] = n
        alive, sums, squares = alive[~stops], sums[:, ~stops], squares[~stops]
    return stopped


def numpy_on_all_cores() -> np.ndarray:
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return np.concatenate(list(pool.map(lambda seed: numpy_study(seed, 16384), range(REPLICATES // 16384))))


def main() -> None:
    print("Nanoseconds, with largest sizes of 200:\n")
    print_table(["Model", "A look", "A replicate of 10 + 10", "Ratio"], list(map(cost_of_a_look, CASES)))

    never = jaxbf.StopAt(1e300, start=10, every=5)
    times = best_times({str(n): lambda n=n: study("Anova", n, 32768, never) for n in (200, 2000)}, 2)
    print("`Anova` with a threshold that no replicate reaches:\n")
    print_table(
        ["Seconds up to 200", "Seconds up to 2,000", "Ratio"], [[*times.values(), times["2000"] / times["200"]]]
    )

    rivals = {"jaxbf": lambda: study("Anova", 200, REPLICATES, RULE), "numpy": numpy_on_all_cores}
    assert abs(rivals["jaxbf"]().stopped_at["fbf"].mean() - numpy_on_all_cores().mean()) < 1.5
    times = best_times(rivals, 3)
    row = [REPLICATES / times["jaxbf"], REPLICATES / times["numpy"], times["numpy"] / times["jaxbf"]]
    print_table(["Replicates a second, `simulate`", "NumPy", "Speed over NumPy"], [row])


if __name__ == "__main__":
    main()
