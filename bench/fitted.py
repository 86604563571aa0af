"""A logistic study against a loop over statsmodels, and a large Cox fit against lifelines."""

import multiprocessing
import os
import time

import numpy as np

from bench.timing import best_times, print_table

ROWS, SLOPES, REPLICATES = 200, np.array([0.5, 0.3, 0.0]), 65_536


def statsmodels_loop(seed: int, replicates: int = 500) -> np.ndarray:
    """Return the log FBF against each slope, for each replicate."""
    from statsmodels.discrete.discrete_model import Logit

    rng, found = np.random.default_rng(seed), []
    for _ in range(replicates):
        x = np.c_[np.ones(ROWS), rng.standard_normal((ROWS, len(SLOPES)))]
        y = 1.0 * (rng.logistic(size=ROWS) < x[:, 1:] @ SLOPES)
        fit = Logit(y, x, check_rank=False, hasconst=True).fit(disp=0)
        kept = (np.arange(len(SLOPES) + 1) != at + 1 for at in range(len(SLOPES)))
        fewer = [Logit(y, x[:, own], check_rank=False, hasconst=True).fit(fit.params[own], disp=0) for own in kept]
        found.append([np.log(ROWS) / 2 - (fit.llf - one.llf) * (1 - 1 / ROWS) for one in fewer])
    return np.array(found)


def logistic_study() -> None:
    import jaxbf

    model, truth, cores = jaxbf.Regression(family="binomial"), jaxbf.Logistic(SLOPES), os.cpu_count() or 1
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(cores) as pool:
        rivals = {
            "jaxbf": lambda: jaxbf.simulate(model, truth, ROWS, REPLICATES, methods="fbf", progress=False),
            "one": lambda: pool.map(statsmodels_loop, [0]),
            "all": lambda: pool.map(statsmodels_loop, range(cores)),
        }
        ours, theirs = rivals["jaxbf"]().log_bf["fbf"][:, :3, 3], np.vstack(rivals["all"]())
        assert (abs(ours.mean(0) - theirs.mean(0)) < 4 * theirs.std(0) / np.sqrt(len(theirs))).all()
        times = best_times(rivals, 3)
    rates = [REPLICATES / times["jaxbf"], 500 / times["one"], 500 * cores / times["all"]]
    print(f"A logistic study with {ROWS} rows and {len(SLOPES)} slopes, in replicates a second:\n")
    header = ["`simulate`", "statsmodels, one core", "All cores", "Speed over one core", "Speed over all cores"]
    print_table(header, [[*rates, rates[0] / rates[1], rates[0] / rates[2]]])


def cox_fits() -> None:
    import pandas as pd
    from lifelines import CoxPHFitter

    import jaxbf

    def data(rows: int) -> tuple[np.ndarray, "jaxbf.Censored"]:
        rng = np.random.default_rng(0)
        x = rng.standard_normal((rows, 3))
        lives, ends = np.ceil(365 * rng.exponential(np.exp(-x @ SLOPES))), np.ceil(900 * rng.exponential(size=rows))
        return x, jaxbf.Censored(np.minimum(lives, ends), lives <= ends)

    model, small, large = jaxbf.Regression(family="cox"), data(100_000), data(1_000_000)
    start = time.perf_counter()
    jaxbf.fbf(model, large)
    first = time.perf_counter() - start
    frame = pd.DataFrame(large[0], columns=["x1", "x2", "x3"]).assign(time=large[1].time, event=large[1].event)
    rivals = {
        "small": lambda: jaxbf.fbf(model, small),
        "large": lambda: jaxbf.fbf(model, large),
        "lifelines": lambda: CoxPHFitter().fit(frame, "time", "event", batch_mode=True),
    }
    ours, theirs = jaxbf.afbf(model, large), jaxbf.afbf(jaxbf.Fitted(), rivals["lifelines"]())
    np.testing.assert_allclose(ours.log_bf, theirs.log_bf, 1e-5, 1e-4)
    times = best_times(rivals, 2)
    print("A Cox fit, in seconds:\n")
    header = ["100,000 rows", "A million", "Ratio", "A million, with compilation", "lifelines", "Speed over lifelines"]
    small_time, large_time, rival = times.values()
    print_table(header, [[small_time, large_time, large_time / small_time, first, rival, rival / large_time]])


if __name__ == "__main__":
    os.environ["JAXBF_NO_CACHE"] = "1"
    logistic_study()
    cox_fits()
