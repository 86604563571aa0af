"""The summary table of a study, computed from its tallies."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxbf._status import Status
from jaxbf._studies.pieces import Arrays
from jaxbf._studies.summary_sums import COUNTS, SUMS

Row = dict[str, Any]


def scenario_rows(study: dict[str, Any]) -> list[Row]:
    """Return a row that describes each scenario. True distributions vary slowest, and models fastest."""
    rows: list[Row] = []
    for cell, parameters in itertools.product(study["cells"], study["model_parameters"]):
        truth = {f"true_{name}": _one_or_all(values) for name, values in cell["parameters"].items()}
        first = {"scenario": len(rows), "distribution": cell.get("name", cell["family"])}
        scheme = {"censoring": _scheme(cell.get("censoring"))} if any("censoring" in c for c in study["cells"]) else {}
        rows.append(first | truth | {"sizes": tuple(cell["sizes"])} | scheme | parameters)
    return rows


def _scheme(described: dict[str, Any] | None) -> str:
    if described is None:
        return "none"
    numbers = ", ".join(f"{name}={_one_or_all(values)}" for name, values in described["parameters"].items())
    return f"{described['scheme']}({numbers})"


def summary_rows(study: dict[str, Any], tallies: Arrays) -> Iterator[Row]:
    """Yield a row of the summary for each scenario, method and hypothesis."""
    for scenario in scenario_rows(study):
        cell, model = divmod(scenario["scenario"], len(study["model_parameters"]))
        true = study["cells"][cell]["true"][model]
        for method, *found in zip(
            study["methods"], tallies["sums"][cell, model], tallies["counts"][cell, model], strict=True
        ):
            yield from (scenario | {"method": method} | row for row in _factor_rows(*found, true))  # type: ignore[call-arg]
        attempted = tallies["counts"][cell, model, 0, :2].sum()
        for test, (valid, rejected) in zip(study["tests"], tallies["rejections"][cell, model], strict=True):
            for hypothesis, wins in enumerate([valid - rejected, rejected]):
                rates = _rate("wins", wins, valid) | _rate("rejects", rejected, valid)
                counts = {
                    "replicates": int(valid),
                    "failed": int(attempted - valid),
                    "flagged": 0,
                    "close_pairs": 0,
                    "causes": "",
                }
                yield scenario | {"method": test} | _label(hypothesis, true) | rates | counts


def _factor_rows(sums: np.ndarray, counts: np.ndarray, true: int | None) -> Iterator[Row]:
    (n, failed, flagged), bits = counts[: len(COUNTS)], counts[len(COUNTS) :]
    total = dict(zip(SUMS, sums.T, strict=True))
    with np.errstate(all="ignore"):
        mean, complement, product = (total[name] / n for name in ("posterior", "complement", "product"))
        sd = np.sqrt(np.maximum(mean * complement - product, 0) * (n / (n - 1) if n > 1 else np.nan))
        se = sd / np.sqrt(n)
    causes = ", ".join(f"{Status(1 << bit).name}: {count:.0f}" for bit, count in enumerate(bits) if count)
    for i in range(len(sums)):
        yield (
            _label(i, true)
            | {"mean": mean[i], "sd_of_posterior": sd[i], "se": se[i]}
            | _rate("wins", total["wins"][i], n)
            | _rate("strong", total["strong"][i], n)
            | _rate("misleading", np.nan if true is None else total["beaten"][true], n)
            | {"replicates": int(n), "failed": int(failed), "flagged": int(flagged)}
            | {"close_pairs": int(bits[Status.CLOSE_PAIRS.bit_length() - 1]), "causes": causes}
        )


def _label(hypothesis: int, true: int | None) -> Row:
    return {"hypothesis": f"H{hypothesis + 1}", "true_hypothesis": None if true is None else f"H{true + 1}"}


def _rate(name: str, count: float, n: float) -> Row:
    rate = count / n if n else np.nan
    return {name: rate, f"{name}_se": np.sqrt(max(rate * (1 - rate), 0) / n) if n else np.nan}


def _one_or_all(values: list[float]) -> Any:
    return values[0] if len(set(values)) == 1 else tuple(values)
