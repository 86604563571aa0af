"""The command ``jaxbf analyze``: a report, or without a model the tests that suit the file."""

import argparse
import contextlib
import dataclasses
import json
import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jaxbf
from jaxbf._catalogue import CLASSES, COMMAND_NAMES
from jaxbf._cli.arguments import require_writable, with_flags, write_csv
from jaxbf._display import Block, as_text
from jaxbf._display import Table as Listing
from jaxbf._errors import InputError
from jaxbf._tables.options import Options
from jaxbf._tables.pipeline import load, read_table
from jaxbf._tables.reading import Reading
from jaxbf._tables.table import Table


def suitable(table: Table) -> dict[str, tuple[str, Reading]]:
    """Return the title of each test that can read the table and whose checks it passes, and what it read, by flags."""
    from jaxbf._checks import check_inputs

    found, readings = {}, dict[object, Reading]()
    for name, module in COMMAND_NAMES.items():
        with contextlib.suppress(InputError):
            model = getattr(jaxbf, CLASSES[module])()
            # Tests with the same options read the table alike.
            if (layout := repr(options := model.data_kind.table_options(model, table.options))) not in readings:
                own = dataclasses.replace(table, options=options, notes=list(table.notes))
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
    further += [('--formula "y ~ a * b" --subject ID', "A factorial analysis of variance of repeated measures")]
    is_plain = reading.form in ("long", "wide", "matched") and not (reading.events or reading.exposures)
    return [
        f"Read {file}. {' '.join(reading.notes)}",
        f"{'Studies' if reading.form == 'effects' else 'Groups'}: {groups}{', …' * (len(reading.groups) > 20)}",
        "These tests can take the data. Choose by your question, and add its flags to: jaxbf analyze "
        f"{shlex.quote(file)}",
        Listing(None, [*((flags, title) for flags, (title, _) in found.items()), *further * is_plain], "ll"),
    ]


_PLOT_FORMATS = (".png", ".svg", ".pdf")
# The arguments that name a file for a plot of a report, and the functions that draw them.
_REPORT_PLOTS = {
    "estimates_plot": "estimates",
    "forest_plot": "forest",
    "interaction_plot": "interaction",
    "prior_plot": "prior_posterior",
}
_PAGE = (
    '<!doctype html>\n<meta charset="utf-8">\n<title>jaxbf report</title>\n<style>td,th{{padding:0 .6em}}</style>\n{}\n'
)


def run(arguments: argparse.Namespace) -> None:
    plots = {name: path for name, path in vars(arguments).items() if name.endswith("plot") and path}
    for path in (arguments.csv, arguments.html, *plots.values()):
        require_writable(path)
        if path is not None and path.exists() and arguments.file != "-" and path.samefile(arguments.file):
            raise InputError(f"{path} is the data file; write to another.")
    for name, path in plots.items():
        if path.suffix.lower() not in _PLOT_FORMATS:
            raise InputError(f"--{name.replace('_', '-')} must end in one of {', '.join(_PLOT_FORMATS)}.")
    if len(plots) > len(set(plots.values())):
        raise InputError("Two plots name the same file; give each its own.")
    options = Options(**{field.name: getattr(arguments, field.name) for field in dataclasses.fields(Options)})
    if (model := _model(arguments)) is None:
        found = suitable(load(arguments.file, options))
        if arguments.csv or arguments.html or plots:
            raise InputError(f"There is no result to write without --model. These suit the file: {', '.join(found)}.")
        listed = {"suitable": {flags: title for flags, (title, _) in found.items()}}
        print(json.dumps(listed, indent=1) if arguments.json else as_text(suggestions(arguments.file, found)))
        return
    reading = read_table(load(arguments.file, model.data_kind.table_options(model, options)))
    if arguments.survival_plot and (not model.fitted_families or reading.form == "summary"):
        raise InputError("--survival-plot needs the lifetimes themselves and a model for them; omit it.")
    is_pairwise = arguments.pairwise is not None
    is_report = not (arguments.subsets or is_pairwise)
    of_report = [name for name in plots if name in _REPORT_PLOTS]
    if arguments.by and not is_pairwise:
        raise InputError("--by goes with --pairwise.")
    if not is_report and (arguments.prior or arguments.effect_prior or of_report):
        raise InputError("--subsets and --pairwise take no --prior or --effect-prior, and no plot of a report.")
    analysis = _analyzed if is_report else _pairwise if is_pairwise else _subsets
    # The notes on reading the file are printed with its name.
    report: Any = analysis(model, dataclasses.replace(reading, notes=[]), arguments)
    for name in of_report:
        _plot(plots[name], getattr(jaxbf.plots, _REPORT_PLOTS[name]), report)
    if arguments.csv:
        frame = report.to_frame()
        write_csv(frame.assign(groups=", ".join(report.groups)) if is_report else frame, arguments.csv, arguments.excel)
    if arguments.html:
        page = report.details() if arguments.details and is_report else report
        arguments.html.write_text(_PAGE.format(page.to_html()), encoding="utf-8")
    if arguments.plot:
        _plot(arguments.plot, jaxbf.plots.inclusion if arguments.subsets else jaxbf.plots.posteriors, report)
    if arguments.survival_plot:
        _plot(arguments.survival_plot, jaxbf.plots.survival, model, dict(reading), nan_policy=arguments.nan_policy)
    if arguments.json:
        account = {"file": arguments.file, "form": reading.form, "notes": reading.notes}
        print(json.dumps(report.to_dict() | {"reading": account}, allow_nan=False, indent=1))
    else:
        source = "standard input" if arguments.file == "-" else arguments.file
        shown = dataclasses.replace(report, notes=(f"Read {source}. {' '.join(reading.notes)}", *report.notes))
        print(with_flags(shown.details() if arguments.details and is_report else str(shown)))


def _analyzed(model: "jaxbf.Model", reading: Reading, arguments: argparse.Namespace) -> "jaxbf.Report":
    names = "nan_policy", "seed", "order", "max_training_samples", "subset_size", "scale"
    options = {name: getattr(arguments, name) for name in names}
    options |= {"methods": _items(arguments.methods), "prior": _items(arguments.prior), "b": _fraction(arguments.b)}
    if numbers := arguments.effect_prior:
        if len(numbers) not in (2, 3):
            raise InputError("--effect-prior takes a mean and an SD, or the location, the scale and the df of a t.")
        options["effect_prior"] = jaxbf.StudentT(numbers[2], *numbers[:2]) if numbers[2:] else jaxbf.Normal(*numbers)
    return jaxbf.analyze(model, reading, **options)


def _subsets(model: "jaxbf.Model", reading: Reading, arguments: argparse.Namespace) -> "jaxbf.Subsets":
    if not (arguments.formula or hasattr(model, "subset_factors")) or arguments.hypothesis:
        raise InputError("--subsets needs --formula, and takes no --hypothesis.")
    options = {"method": _items(arguments.methods), "b": _fraction(arguments.b), "seed": arguments.seed}
    return jaxbf.compare_subsets(model, reading, scale=arguments.scale, **options)


def _pairwise(model: "jaxbf.Model", reading: Reading, arguments: argparse.Namespace) -> "jaxbf.Pairwise":
    if arguments.subsets or arguments.methods or arguments.b or arguments.plot:
        raise InputError("--pairwise gives JZS t tests, and takes no --subsets, --methods, --b or --plot.")
    options = {} if arguments.scale is None else {"scale": arguments.scale}
    return jaxbf.pairwise(
        model, reading, arguments.pairwise, by=arguments.by, nan_policy=arguments.nan_policy, **options
    )


def _items(words: list[str] | None) -> list[str] | None:
    """Return the items of an option, whether they were given apart or joined by commas."""
    return words and (words[0].split(",") if len(words) == 1 else words)


def _fraction(text: str | None) -> Any:
    """Return the value of --b, which is a number, a ratio such as 4/30, a name, or several numbers joined by commas."""
    if text and "," in text:
        fractions = [_fraction(part.strip()) for part in text.split(",")]
        if not all(isinstance(fraction, float) for fraction in fractions):
            raise InputError(f"--b is {text!r}; give a number for each group, such as 0.4,1/20.")
        return fractions
    match = re.fullmatch(r"([\d.eE+-]+)(?:/([1-9]\d*))?", text or "")
    try:
        return float(match[1]) / int(match[2] or 1) if match else text
    except ValueError:
        return text


def _model(arguments: argparse.Namespace) -> Any:
    """Return the model that --model names or that other options imply, or None if there is none."""
    is_paired = arguments.paired or arguments.subject
    if arguments.formula:
        implied = "factorial-anova" if arguments.subject else "regression"
    else:
        implied = "anova" if arguments.hypothesis else "normal-mean" if is_paired else ""
    if not (name := arguments.model or implied):
        return None
    kind = getattr(jaxbf, CLASSES[COMMAND_NAMES[name]])
    fields = {field.name for field in dataclasses.fields(kind)}
    flags = {
        "mu0": arguments.mu0,
        "rho0": arguments.rho0,
        "log": arguments.log or None,
        "formula": arguments.formula,
        "family": arguments.family,
        "constraints": arguments.hypothesis,
        "factors": arguments.factors and _factors(arguments.factors),
        "within": arguments.within and _factors(arguments.within),
        "random_slopes": False if arguments.no_random_slopes else None,
        "subject": arguments.subject if "subject" in fields else None,
    }
    given = {field: value for field, value in flags.items() if value is not None}
    if extra := sorted(set(given) - fields):
        flag = extra[0].replace("constraints", "hypothesis").replace("random_", "no-random-")
        raise InputError(f"{name} has no --{flag}; omit it.")
    if "mu0" in fields - set(given) and not is_paired:
        raise InputError(f"{name} tests a value of the mean; give it with --mu0.")
    if "formula" in fields - set(given):
        raise InputError(f'{name} needs --formula, such as "y ~ x1 + x2".')
    model = kind(**given)
    return model.for_pairs() if is_paired and not (model.data_kind.shares_rows or "subject" in given) else model


def _factors(words: list[str]) -> dict[str, Any]:
    """Return the value of --factors, whose words are like side=2 or side=left,right."""
    parts = [word.partition("=") for word in words]
    return {
        name: int(levels) if levels.isdecimal() else levels.split(",") if levels else () for name, _, levels in parts
    }


def _plot(path: Path, draw: Callable[..., Any], *what: Any, **options: Any) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.2, 4.6), layout="constrained")
    draw(*what, ax=figure.subplots(), **options)
    figure.savefig(path, dpi=150)
