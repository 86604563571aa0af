"""The command ``jaxbf reproduce``."""

import argparse
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

import pandas as pd
from tqdm import tqdm

from jaxbf._arguments import check_count
from jaxbf._cli.arguments import TABLES, require_writable, write_csv
from jaxbf._display import as_text
from jaxbf._errors import InputError
from jaxbf._papers import (
    EXAMPLES,
    example_blocks,
    example_figures,
    example_summary,
    reproduce,
    table_blocks,
    verdict_summary,
)

_FIRST_COLUMNS = ["table", "sd", "rate", "shape", "means", "sizes", "mu0", "method", "hypothesis"]


def run(arguments: argparse.Namespace) -> None:
    asked = list(dict.fromkeys(arguments.tables or TABLES))
    tables = [name for name in asked if name != "examples"]
    if arguments.csv and not tables:
        raise InputError("--csv writes the simulation tables; name at least one beside the examples.")
    if arguments.replicates is not None:
        check_count(arguments.replicates, "--replicates", 2)
    require_writable(arguments.csv)

    # Two tasks run at a time, so that one compiles while the other runs.
    pool = ThreadPoolExecutor(2)
    try:
        examples = {title: pool.submit(example_figures, title) for title in EXAMPLES if "examples" in asked}
        studies = {
            name: pool.submit(reproduce, name, replicates=arguments.replicates, seed=arguments.seed, progress=False)
            for name in tables
        }
        _wait_for(dict.fromkeys(examples.values(), "examples") | {study: name for name, study in studies.items()})
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    figures = {title: example.result() for title, example in examples.items()}
    found = [study.result() for study in studies.values()]
    if arguments.full:
        parts = [as_text(example_blocks(*example)) for example in figures.items()]
        parts += [as_text(table_blocks(table)) for table in found]
    else:
        parts = ["Worked examples, as ours (published). A letter says why they differ."] if figures else []
        parts += [example_summary(*example) for example in figures.items()]
        parts += [verdict_summary(found)] if found else []
    print("\n\n".join(parts), flush=True)
    if arguments.csv:
        cells = pd.concat(found)
        first = [name for name in _FIRST_COLUMNS if name in cells]
        write_csv(cells[first + [name for name in cells if name not in first]], arguments.csv, arguments.excel)


def _wait_for(names: dict[Future, str]) -> None:
    """Wait for the tasks, with one line of progress if this is a terminal. The first failure is raised at once."""
    pending = set(names)
    layout = "|{bar:20}| {n} of {total} parts, {elapsed}{postfix}"
    with tqdm(total=len(names), bar_format=layout, disable=None, leave=False) as bar:
        while pending:
            # The timeout keeps the clock moving during a long table.
            done, pending = wait(pending, 0.5, FIRST_COMPLETED)
            for part in done:
                part.result()
            bar.update(len(done))
            bar.set_postfix_str(" and ".join(dict.fromkeys(name for part, name in names.items() if part.running())))
