"""How often clean data are warned about."""

import numpy as np

import jaxbf
from bench.scenarios import SCENARIOS
from bench.timing import print_table
from jaxbf._analysis.analyze import disagreement

REPLICATES = 2000


def rates(name: str, n: int) -> list[object]:
    model, truth, sizes = SCENARIOS[name]
    truth = jaxbf.Normal(0, (1, 3)) if name == "normal" else truth
    study = jaxbf.simulate(model, truth, (n,) * len(sizes[:2]), REPLICATES, progress=False)
    close = [np.mean(study.status[method] & jaxbf.Status.CLOSE_PAIRS > 0) for method in ("eibf", "gibf")]
    trusted = {method: log_bf for method, log_bf in study.log_bf.items() if method not in model.biased}
    results = ({m: jaxbf.BayesFactors(log_bf[r], 0, 0) for m, log_bf in trusted.items()} for r in range(REPLICATES))
    return [name, n, *(f"{rate:.1%}" for rate in (*close, np.mean([any(disagreement(one)) for one in results])))]


header = ["Model", "Each group's size", "Close pairs, AIBF or EIBF", "Close pairs, GIBF", "Methods disagree"]
print_table(header, [rates(name, n) for name in SCENARIOS for n in (5, 10, 20)])
