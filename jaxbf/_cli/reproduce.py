"""``jaxbf reproduce``."""

import argparse
from concurrent.futures import ThreadPoolExecutor

import pandas as pd

from jaxbf._cli.arguments import TABLES
from jaxbf._cli.cache import configure_cache
from jaxbf._cli.output import require_writable, write_csv
from jaxbf._display import as_text
from jaxbf._errors import InputError
from jaxbf._inputs.checks import check_count
from jaxbf._papers.examples import EXAMPLES, example_blocks
from jaxbf._papers.tables import reproduce, table_blocks

_FIRST_COLUMNS = ["table", "sd", "rate", "shape", "means", "sizes", "mu0", "method", "hypothesis"]


def run(arguments: argparse.Namespace) -> None:
    asked = list(dict.fromkeys(arguments.tables or TABLES))
    tables = [name for name in asked if name != "examples"]
    if arguments.csv and not tables:
        raise InputError("--csv writes the simulation tables; name at least one beside the examples.")
    if arguments.replicates is not None:
        check_count(arguments.replicates, "--replicates", 2)
    require_writable(arguments.csv)
    configure_cache(arguments.no_cache)

    # Two at a time, so that one compiles while the other runs.
    pool = ThreadPoolExecutor(2)
    try:
        examples = [pool.submit(example_blocks, title) for title in EXAMPLES if "examples" in asked]
        studies = [
            pool.submit(reproduce, name, replicates=arguments.replicates, seed=arguments.seed) for name in tables
        ]
        for example in examples:
            print(as_text(example.result()), end="\n\n", flush=True)
        for study in studies:
            print(as_text(table_blocks(study.result())), end="\n\n", flush=True)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    if arguments.csv:
        cells = pd.concat([study.result() for study in studies])
        first = [name for name in _FIRST_COLUMNS if name in cells]
        write_csv(cells[first + [name for name in cells if name not in first]], arguments.csv)
