"""jaxbf needs none of JAX's experimental modules."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxbf

NUMBERS = """
import numpy as np
import jaxbf

data = [[1.2, 0.4, 2.9, 1.1], [3.1, 7.5, 4.4]]
censored = [jaxbf.Censored(x, np.arange(len(x)) != 1) for x in data]
reports = [
    jaxbf.analyze(jaxbf.NormalVariances(), data, max_training_samples=10, subset_size=200),
    jaxbf.analyze(jaxbf.Anova(), data),
    jaxbf.analyze(jaxbf.ExponentialMeans(), censored, methods="mibf"),
]
study = jaxbf.simulate(jaxbf.NormalVariances(), jaxbf.Normal(), (5, 8), 10, methods="fbf")
numbers = {f"{at} {method}": [one.log_bf[1, 0]] for at, report in enumerate(reports) for method, one in report.items()}
numbers["study"] = study.log_bf["fbf"][:, 1, 0].tolist()
"""
WITHOUT = f"""
import json, sys
import jax
names = "xla_metadata", "scheduling_groups", "serialize_executable"
sys.modules.update(dict.fromkeys(f"jax.experimental.{{name}}" for name in names))
{NUMBERS}
from jaxbf._engine import experimental
assert not experimental.HAS_ONE_KERNEL and experimental.serialized(None) is None
print(json.dumps(numbers))
"""


def test_only_the_gate_imports_them():
    sources = Path(jaxbf.__file__).parent.rglob("*.py")
    users = [path.name for path in sources if re.search(r"jax\.experimental|jax\._src", path.read_text("utf-8"))]
    assert sorted(users) == ["experimental.py", "forks.py"]


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::jaxbf.AccuracyWarning")
def test_every_method_gives_the_same_numbers_without_them():
    names = {}
    exec(NUMBERS, names)
    found = json.loads(subprocess.run([sys.executable, "-c", WITHOUT], check=True, stdout=subprocess.PIPE).stdout)
    assert {key.split()[-1] for key in found} == {"fbf", "afbf", "aibf", "mibf", "gibf", "eibf", "jzs", "study"}
    for key, expected in names["numbers"].items():
        np.testing.assert_allclose(found[key], expected, rtol=0, atol=1e-12)
