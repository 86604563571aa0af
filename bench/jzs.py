"""A sequential JZS study of two groups against a loop over pingouin, and the agreement of their values."""

import numpy as np
import pingouin
from scipy import stats

import jaxbf
from bench.sequential import RULE, looks_taken
from bench.timing import best_times, print_table

REPLICATES, COMPARED, SCALE = 524_288, 400, 0.5**0.5


def study() -> jaxbf.Study:
    return jaxbf.simulate(
        jaxbf.Anova(), jaxbf.Normal((0.3, 0)), (200, 200), REPLICATES, methods="jzs", stop=RULE, progress=False
    )


def main() -> None:
    found = study()
    sizes = found.stopped_at["jzs"][:COMPARED].tolist()
    t = [stats.ttest_ind(x[:n], y[:n]).statistic for (x, y), n in zip(found.data(slice(COMPARED)), sizes, strict=True)]

    def loop() -> np.ndarray:
        return np.log([pingouin.bayesfactor_ttest(one, n, n, r=SCALE) for one, n in zip(t, sizes, strict=True)])

    difference = abs(loop() - found.log_bf["jzs"][:COMPARED, 1, 0]).max()
    times = best_times({"jaxbf": study, "pingouin": loop}, 3)
    ours, theirs = looks_taken(found, "jzs") / times["jaxbf"], COMPARED / times["pingouin"]
    header = ["Looks a second, `simulate`", "pingouin", "Speed over pingouin", "Largest difference in log B"]
    print_table(header, [[ours, theirs, ours / theirs, f"{difference:.0e}"]])


if __name__ == "__main__":
    main()
