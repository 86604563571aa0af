"""Runs one study and saves it: OUTPUT REPLICATES [CHECKPOINT [PORT PROCESS]]. With a port, as one of two."""

import sys

import jax

import jaxbf


def run(replicates, **options):
    options = {"methods": ("fbf", "mibf"), "batch": 50} | options
    return jaxbf.simulate(jaxbf.NormalCommonMean(0.5), jaxbf.Normal(0, (1, 3)), (4, 5), replicates, **options)


if __name__ == "__main__":
    output, replicates, *rest = sys.argv[1:]
    if rest[1:]:
        address = f"127.0.0.1:{rest[1]}"
        jax.distributed.initialize(
            address,
            2,
            int(rest[2]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            heartbeat_timeout_seconds=10,
        )
    run(int(replicates), checkpoint=rest[0] if rest else None).save(output)
    print(jax.local_device_count(), jax.process_count())
