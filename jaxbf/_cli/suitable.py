"""The tests that suit a file, for ``jaxbf analyze`` without ``--model``."""

import contextlib
import dataclasses
import shlex

import jaxbf
from jaxbf._catalogue import CLASSES, COMMAND_NAMES
from jaxbf._display import Block
from jaxbf._display import Table as Listing
from jaxbf._errors import InputError
from jaxbf._tables.pipeline import options_for, read_table
from jaxbf._tables.reading import Reading
from jaxbf._tables.table import Table


def suitable(table: Table) -> dict[str, tuple[str, Reading]]:
    """Return the title of each test that can read the table and whose checks it passes, and what it read, by flags."""
    from jaxbf._inputs.checks import check_inputs

    found, readings = {}, dict[object, Reading]()
    for name, module in COMMAND_NAMES.items():
        model = getattr(jaxbf, CLASSES[module])()
        # Tests with the same layout read the table alike.
        layout = model.is_matched, model.table_layout, model.has_covariates
        with contextlib.suppress(InputError):
            if layout not in readings:
                own = dataclasses.replace(table, options=options_for(model, table.options), notes=list(table.notes))
                readings[layout] = read_table(own)
            check_inputs(model, readings[layout], "omit")
            needs_mean = any(field.name == "mu0" for field in dataclasses.fields(model))
            found[f"--model {name}{' --mu0 X' * needs_mean}"] = model.title, readings[layout]
    if not found:
        # If the table cannot be read as groups, the reason helps more than the message below.
        read_table(table)
        raise InputError(
            "No test suits these groups as they were read. Give --model to learn why, or choose columns with --value "
            "and --group."
        )
    return found


def suggestions(file: str, found: dict[str, tuple[str, Reading]]) -> list[Block]:
    reading = next(iter(found.values()))[1]
    groups = ", ".join(
        f"{name} (n = {len(reading.arrays[name]):,})" if name in reading.rows else name for name in reading.groups[:20]
    )
    further = [("--paired", "The differences of the two groups, if their rows are pairs")] * (len(reading.groups) == 2)
    further += [('--formula "y ~ x"', "A regression on other columns")]
    is_plain = reading.form in ("long", "wide", "matched") and not (reading.events or reading.exposures)
    return [
        f"Read {file}. {' '.join(reading.notes)}",
        f"{'Studies' if reading.form == 'effects' else 'Groups'}: {groups}{', …' * (len(reading.groups) > 20)}",
        "These tests can take the data. Choose by your question, and add its flags to: jaxbf analyze "
        f"{shlex.quote(file)}",
        Listing(None, [*((flags, title) for flags, (title, _) in found.items()), *further * is_plain], "ll"),
    ]
