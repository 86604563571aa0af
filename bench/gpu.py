"""``python -m bench.gpu``: accuracy against the SciPy path, and speed, on whatever device JAX finds."""

import sys

import jax

import jaxbf
from bench.scenarios import SCENARIOS
from bench.timing import best_times, print_table

print(f"Devices: {', '.join(device.device_kind for device in jax.local_devices())}\n")
scale, rows = 1 if jax.default_backend() == "cpu" else 100, []
for name, scenario in SCENARIOS.items():
    small = scenario._replace(sizes=(6,) * len(scenario.sizes))
    for precision in ("float64", "float32"):
        study, worst, honest = jaxbf.simulate(*small, 3, precision=precision), 0.0, True
        for replicate in range(study.replicates):
            for method, log_bf in study.log_bf.items():
                expected = getattr(jaxbf.reference, method)(small.model, study.data(replicate))
                difference = abs(log_bf[replicate] - expected.log_bf)
                honest &= bool((difference <= study.error[method][replicate] + expected.error).all())
                worst = max(worst, difference.max())
        counts = {"fbf": 10_000 * scale, "mibf": 200 * scale}
        rivals = {
            method: lambda m=method, n=n, s=scenario, p=precision: jaxbf.simulate(
                *s, n, methods=m, precision=p, summary_only=True
            )
            for method, n in counts.items()
        }
        speeds = [counts[method] / seconds for method, seconds in best_times(rivals, 2).items()]
        rows.append([name, precision, f"{worst:.0e}", "yes" if honest else "NO", *speeds])
print_table(
    ["Model", "Precision", "Largest difference", "Within `error`", "FBF replicates/s", "MIBF replicates/s"], rows
)
sys.exit(any("NO" in row for row in rows))
