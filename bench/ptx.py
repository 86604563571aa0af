"""Compile the study kernels to PTX for a described GPU, on a machine without one. This shows no speed."""

import os
import re
import tempfile
from pathlib import Path

DUMPS = tempfile.TemporaryDirectory()
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XLA_FLAGS"] = f"--xla_gpu_autotune_level=0 --xla_dump_to={DUMPS.name} --xla_dump_hlo_module_re=jit_batch"

import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax.experimental import topologies  # noqa: E402

from bench.scenarios import SCENARIOS  # noqa: E402
from bench.timing import print_table  # noqa: E402
from jaxbf._engine.batches import Hardware, find_hardware  # noqa: E402
from jaxbf._studies.design import make_design  # noqa: E402
from jaxbf._studies.running.scenario_runner import ScenarioRunner  # noqa: E402

MEMORY = 40 * 10**9
DEVICE = f"""
gpu_device_info {{
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 clock_rate_ghz: 1.41
  memory_bandwidth: 1555000000000 l2_cache_size: 41943040 device_memory_size: {MEMORY}
  cuda_compute_capability {{ major: 8 }}
}}
platform_name: "CUDA" device_description_str: "compute capability 8.0"
"""

jax.config.update("jax_enable_x64", True)
devices = tuple(topologies.get_topology_desc(platform="cuda", target_config=DEVICE, topology="1x1x1").devices)
hardware, rows = Hardware(devices, False, 2, MEMORY // 4), []
whole = jax.sharding.NamedSharding(jax.sharding.Mesh(np.array(devices), ("replicates",)), jax.sharding.PartitionSpec())


def launches(text: str) -> int:
    """Kernel launches in optimised HLO. A loop counts by its trips if the compiler knows them, and otherwise once."""
    bodies = {match[2]: match[3] for match in re.finditer(r"^(ENTRY )?%(\S+) [^\n]*\{$(.*?)^\}", text, re.M | re.S)}

    def within(name: str) -> int:
        total = 0
        for line in bodies[name].splitlines():
            if " while(" in line:
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                total += (int(trips[1]) if trips else 1) * sum(
                    map(within, re.findall(r"(?:body|condition)=%([\w.\-]+)", line))
                )
            elif " call(" in line:
                total += within(re.search(r"to_apply=%([\w.\-]+)", line)[1])
            else:
                total += bool(re.search(r" (fusion|custom-call|sort|copy)\(", line))
        return total

    return within(re.search(r"^ENTRY %(\S+)", text, re.M)[1])


for name, scenario in SCENARIOS.items():
    for methods in ("fbf", None):
        design = make_design(*scenario, seed=0, methods=methods)
        runner, before = ScenarioRunner(design, design.cells[0], hardware), set(Path(DUMPS.name).glob("*.ptx"))
        # The tables are fitted once, on the CPU. The larger rules run only in a batch that needs them.
        setting = ScenarioRunner(design, design.cells[0], find_hardware())._setting(design.cells[0].looks[0])
        runner._setting, runner.rules = (
            lambda *_, setting=setting: setting,
            runner.rules[: 2 if runner.whole_room else 1],
        )

        def batch(spans: jax.Array, runner: ScenarioRunner = runner) -> object:
            return (runner.at_once if runner.whole_room else runner.by_stages)(spans, 0)

        compiled = jax.jit(batch).lower(jax.ShapeDtypeStruct((1, 2), np.int64, sharding=whole)).compile()
        entries = sum(path.read_text().count(".entry") for path in set(Path(DUMPS.name).glob("*.ptx")) - before)
        assert entries, "no PTX was written"
        used = compiled.memory_analysis().temp_size_in_bytes + compiled.memory_analysis().output_size_in_bytes
        found = entries, launches(compiled.as_text()), f"{runner.step:,}", used / 1e6
        rows.append([name, "FBF" if methods else "all", *found])
print(
    f"For a {MEMORY / 1e9:.0f} GB device of compute capability 8.0, whose budget for one call is "
    f"{hardware.memory / 1e6:,.0f} MB:\n"
)
print_table(["Model", "Methods", "PTX kernels", "Launches", "Replicates a call", "Device MB"], rows)
