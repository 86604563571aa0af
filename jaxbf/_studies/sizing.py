"""How many replicates each stage of a study takes at once, from the device and a memory budget."""

import os
from typing import NamedTuple

import jax

from jaxbf._errors import InputError
from jaxbf._factors.plan import CPU_LAYOUT, GPU_LAYOUT, Layout, Plan
from jaxbf._inputs.checks import check_count
from jaxbf._studies.design import Cell, Design

_CPU_MEMORY = 1 << 30
_BYTES_A_SAMPLE = 64
_BYTES_A_VALUE = 256
_IN_CACHE = 1 << 17
# Quadrature nodes and training samples that one CPU core gets through in a fraction of a second.
_NODES_A_STEP, _SAMPLES_A_STEP = 1 << 21, 1 << 26


class Hardware(NamedTuple):
    """``memory`` is the budget of one call on one device; ``workers`` such calls can be under way."""

    devices: tuple[jax.Device, ...]
    is_cpu: bool
    workers: int
    memory: int


class Sizing(NamedTuple):
    """Replicates on each device. A call takes ``step`` of them, in buffers of ``capacity``, and each stage
    loops over chunks of its own width."""

    capacity: int
    step: int
    draw: int
    weigh: int
    train: int
    plan: Plan | None
    models_in_turn: bool


def find_hardware(memory: object = None) -> Hardware:
    devices = tuple(jax.local_devices())
    is_cpu = devices[0].platform == "cpu"
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # On a GPU a second worker hides the host's part of a call.
    workers = max(min(cores, 16) // len(devices), 1) if is_cpu else 2
    if memory is None:
        limit = (devices[0].memory_stats() or {}).get("bytes_limit")
        memory = _CPU_MEMORY * max(workers // 2, 1) if is_cpu or not limit else limit // 2
    return Hardware(devices, is_cpu, workers, check_count(memory, "memory (in bytes)", 1 << 22) // workers)


def choose_sizing(design: Design, cell: Cell, width: int, hardware: Hardware, batch: int | None) -> Sizing:
    model, variants, memory = design.models[0], len(design.models), hardware.memory
    values = len(cell.sizes) * width
    if values * _BYTES_A_SAMPLE > memory:
        raise InputError(f"One replicate of sizes {cell.sizes} does not fit in the memory budget; raise memory.")
    nodes = model.study_nodes(len(cell.sizes), design.order) * variants
    held = _BYTES_A_SAMPLE * (values + 2 * variants * len(design.methods) * len(design.prior) ** 2)
    capacity = _power_of_two(min(1 << 12 if hardware.is_cpu else 1 << 20, memory // (4 * held)))

    def chunk(on_cpu: int, size: int) -> int:
        return _power_of_two(min(capacity, memory // (2 * size), on_cpu if hardware.is_cpu else capacity))

    draw = chunk(min(256, (1 << 14) // values), values * _BYTES_A_VALUE)
    weigh = chunk(min(64, (1 << 15) * variants // nodes), (nodes + values) * _BYTES_A_VALUE)
    plan, in_turn, train, step = None, False, 1, _NODES_A_STEP * variants // (nodes + values)
    if design.methods != ("fbf",):
        room = max(memory // (2 * _BYTES_A_SAMPLE * variants), 256)
        suited = CPU_LAYOUT if hardware.is_cpu else GPU_LAYOUT
        layout = Layout(min(suited.block, room), None, min(suited.stored, 4 * room))
        plan = design.options.plan(model, cell.sizes, layout=layout, precision=design.precision)
        # Models that are vmapped together share their integrals. The closed forms for up to three groups are
        # so cheap that on a CPU it pays to repeat them, and keep one model's ratios in the cache.
        in_turn = hardware.is_cpu and len(cell.sizes) <= 3 and plan.footprint * variants > _IN_CACHE
        cost = variants * model.training_nodes()
        train = chunk(min(64, _IN_CACHE // (plan.footprint * cost)), plan.footprint * cost * _BYTES_A_SAMPLE)
        step = min(step, _SAMPLES_A_STEP // (plan.visited * cost * (32 if plan.subsampled else 1)))
    if not hardware.is_cpu:
        step = max(256 * step, train)
    step = _power_of_two(step) if batch is None else -(-batch // len(hardware.devices))
    return Sizing(capacity, min(step, capacity), draw, weigh, train, plan, in_turn)


def _power_of_two(limit: int) -> int:
    return 1 << max(limit.bit_length() - 1, 0)
