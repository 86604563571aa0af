"""The tests that suit a file, for ``jaxbf analyze`` without ``--model``."""

import dataclasses
import shlex

import jaxbf
from jaxbf._catalogue import CLASSES, COMMAND_NAMES
from jaxbf._display import Block, Table
from jaxbf._errors import InputError
from jaxbf._inputs.reading import Reading


def suitable(reading: Reading) -> dict[str, str]:
    """Return the titles of the models whose checks these data pass, keyed by their flags."""
    from jaxbf._inputs.checks import check_inputs

    found = {}
    for name, module in COMMAND_NAMES.items():
        model = getattr(jaxbf, CLASSES[module])()
        try:
            check_inputs(model, reading._judged_for(model).data_for(model), "omit")
        except InputError:
            continue
        needs_mean = any(field.name == "mu0" for field in dataclasses.fields(model))
        found[f"--model {name}{' --mu0 X' * needs_mean}"] = model.title
    return found


def suitable_in_a_line(reading: Reading) -> str:
    return f"These suit the file: {', '.join(suitable(reading)) or 'none'}."


def suggestions(file: str, reading: Reading) -> list[Block]:
    groups = ", ".join(
        f"{name} (n = {len(reading.arrays[name]):,})" if name in reading.rows else name for name in reading.groups[:20]
    )
    blocks: list[Block] = [
        f"Read {file}. {' '.join(reading.notes)}",
        f"Groups: {groups}{', …' * (len(reading.groups) > 20)}",
    ]
    blocks += [f"Warning: {warning}" for warning in reading.warnings]
    if not (found := suitable(reading)):
        raise InputError(
            "No test suits these groups as they were read. Give --model to learn why, or choose columns with --value "
            "and --group."
        )
    further = [("--paired", "The differences of the two groups, if their rows are pairs")] * (len(reading.groups) == 2)
    further += [('--formula "y ~ x"', "A regression on other columns")]
    further += [
        ("--model proportions", "The shares of outcomes, if the table holds counts or labels"),
        ("--model meta-analysis", "The mean effect, if each row is a study with its standard error"),
    ]
    is_plain = reading.form != "summary" and not (reading.events or reading.exposures)
    return [
        *blocks,
        f"These tests can take the data. Choose by your question, and add its flags to: jaxbf analyze "
        f"{shlex.quote(file)}",
        Table(None, [*found.items(), *further * is_plain], "ll"),
    ]
