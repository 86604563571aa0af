"""The command line's arguments, and the files that they name for output."""

import argparse
import dataclasses
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from jaxbf._catalogue import COMMAND_NAMES
from jaxbf._errors import InputError
from jaxbf._tables.options import Options
from jaxbf._version import __version__

if TYPE_CHECKING:
    import pandas as pd

# The command line's arguments.

TABLES = ("examples", "normal-k2", "normal-k3", "gamma", "genexp")
# The arguments that a message can name, and that are flags here. Quoted text, which may be the user's, is skipped.
_NAMES = "|".join(
    [*(option.name for option in dataclasses.fields(Options)), "family", "order", "subset_size", "within"]
)
_ARGUMENT = re.compile(
    rf"""(?<!\w)'[^'\n]*'|`(order|subset_size)`|(?<![\w(-])({_NAMES})=(?:("\W"|"\w+")|(True|False|\[\]))?"""
)


def with_flags(message: str) -> str:
    """Return a message of the library with flags in place of the arguments that it names."""

    def flag(found: re.Match[str]) -> str:
        if not (name := (found[1] or found[2] or "").replace("_", "-")):
            return found[0]
        value = "alone" if found[4] == "[]" else re.sub(r'"(\w+)"', r"\1", found[3] or "")
        return f"--{'no-' * (found[4] == 'False')}{name} {value}".strip()

    return _ARGUMENT.sub(flag, message)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="jaxbf", description="Fractional and intrinsic Bayes factors.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxbf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, add_arguments in [
        ("analyze", "Test hypotheses on the data in a file.", _analyze),
        ("reproduce", "Recompute the papers' examples and simulation tables.", _reproduce),
    ]:
        # Abbreviations are not allowed, since a new option would break them.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add_arguments(command)
        command.add_argument("--no-cache", action="store_true", help="neither read nor keep compiled code")
        command.add_argument(
            "--excel", action="store_true", help="write --csv with the byte-order mark that Excel needs"
        )
    arguments = parser.parse_args(argv)
    if arguments.excel and not arguments.csv:
        raise InputError("--excel changes how --csv writes; give --csv FILE too.")
    return arguments


def _reproduce(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("tables", nargs="*", type=_table, metavar="TABLE", help=f"{', '.join(TABLES)} (default: all)")
    parser.add_argument("--replicates", type=_count, metavar="N", help="default: each paper's own number")
    parser.add_argument("--seed", type=_count, default=0, metavar="N")
    parser.add_argument("--full", action="store_true", help="print every cell, and not only the verdicts")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="also write the tables' cells to this file")


def _analyze(parser: argparse.ArgumentParser) -> None:
    # Before Python 3.14, argparse takes -1e-3 for an option.
    parser._negative_number_matcher = re.compile(r"^-\.?\d|^-[^-].*[<>=]")
    parser.add_argument(
        "file", metavar="FILE", help="a text, .xlsx, .xls, .ods, .sav, .dta or Parquet file, or - for standard input"
    )
    test = parser.add_argument_group("the test")
    test.add_argument(
        "--model",
        choices=COMMAND_NAMES,
        metavar="MODEL",
        help=f"{', '.join(COMMAND_NAMES)}. Without it, the tests that suit the file are listed",
    )
    test.add_argument(
        "--family", choices=["normal", "binomial", "poisson", "cox"], help="of the regression (default: normal)"
    )
    test.add_argument(
        "--hypothesis", action="append", metavar="TEXT", help='such as "a > b = c" or complement; repeat it for each'
    )
    test.add_argument("--subsets", action="store_true", help="compare all subsets of the formula's terms")
    test.add_argument("--mu0", type=float, metavar="X", help="the mean under test, for the models that have one")
    test.add_argument("--rho0", type=float, metavar="X", help="the correlation under test (default: 0)")
    test.add_argument(
        "--factors", nargs="+", metavar="NAME=LEVELS", help="repeated measures in wide form, such as side=2 time=3"
    )
    test.add_argument(
        "--within",
        nargs="+",
        metavar="NAME[=LEVELS]",
        help="within-subject factors, where the table does not show them",
    )
    test.add_argument("--no-random-slopes", action="store_true", help="give each subject a level, and no slopes")
    test.add_argument("--pairwise", nargs="?", const="", metavar="FACTOR", help="compare each pair of its levels")
    test.add_argument("--by", metavar="FACTOR", help="compare those pairs within each level of this factor")
    test.add_argument("--log", action="store_true", help="compare the variances of the logs (normal-variances)")
    test.add_argument(
        "--methods", nargs="+", metavar="M", help="of fbf, afbf, aibf, mibf, gibf, eibf, jzs (default: all that apply)"
    )
    test.add_argument(
        "--b",
        metavar="B",
        help="the FBF's fraction: a number, one for each group joined by commas, or minimal, log, sqrt or by-group",
    )
    test.add_argument("--scale", type=float, metavar="X", help="the scale of the JZS prior")
    test.add_argument(
        "--effect-prior",
        nargs="+",
        type=float,
        metavar="X",
        help="an informed prior of one effect: the mean and the SD, or the location, the scale and the df of a t",
    )
    test.add_argument("--prior", nargs="+", metavar="W", help="a weight for each hypothesis (default: equal)")
    test.add_argument("--max-training-samples", type=_count, metavar="N", help="most to enumerate (default: 1e7)")
    test.add_argument("--subset-size", type=_count, metavar="N", help="how many to draw beyond that (default: 1e6)")
    test.add_argument("--seed", type=_count, default=0, metavar="N", help="of that draw")
    test.add_argument("--order", type=_count, metavar="N", help="quadrature nodes")

    reading = parser.add_argument_group("reading the file (columns go by name, or by number from 1)")
    for option in dataclasses.fields(Options):
        meaning, takes = option.metadata["meaning"], option.metadata["takes"]
        how: dict[str, Any] = {"nargs": "*" if takes is float else "+"} if option.metadata["is_list"] else {}
        if takes is bool:
            how["action"] = argparse.BooleanOptionalAction if option.default is None else "store_true"
        elif isinstance(takes, tuple | str):
            how["choices" if isinstance(takes, tuple) else "metavar"] = takes
        else:
            how |= {"type": _count, "metavar": "N"} if takes is int else {"type": float, "metavar": "X"}
        reading.add_argument(f"--{option.name.replace('_', '-')}", default=option.default, help=meaning, **how)

    output = parser.add_argument_group("output")
    output.add_argument("--details", action="store_true", help="print every method and every pair of hypotheses")
    output.add_argument("--json", action="store_true", help="print strict JSON instead of text")
    output.add_argument("--csv", type=Path, metavar="FILE", help="write the results as a table")
    output.add_argument("--html", type=Path, metavar="FILE", help="write the report as a web page")
    output.add_argument("--plot", type=Path, metavar="FILE", help="draw the results (.png, .svg or .pdf)")
    output.add_argument("--estimates-plot", type=Path, metavar="FILE", help="draw the estimates and their intervals")
    output.add_argument("--interaction-plot", type=Path, metavar="FILE", help="draw the cell means")
    output.add_argument("--prior-plot", type=Path, metavar="FILE", help="draw the prior and the posterior of an effect")
    output.add_argument("--forest-plot", type=Path, metavar="FILE", help="draw the studies of a meta-analysis")
    output.add_argument("--survival-plot", type=Path, metavar="FILE", help="draw Kaplan-Meier and fitted curves")


def _table(text: str) -> str:
    if text not in TABLES:
        raise argparse.ArgumentTypeError(f"there is no table {text!r}; choose from {', '.join(TABLES)}")
    return text


def _count(text: str) -> int:
    if not re.fullmatch(r"\d+(e\d\d?)?", text, re.ASCII):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    digits, _, power = text.partition("e")
    return int(digits) * 10 ** int(power or 0)


# Files that the commands write.


def require_writable(path: Path | None) -> None:
    """Raise an error if the path cannot be written.

    This comes before the work, so that a mistyped path costs nothing.
    """
    if path is not None and (path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK)):
        raise InputError(f"Cannot write {path}; name a file in a folder that exists and is writable.")


def write_csv(frame: "pd.DataFrame", path: Path, for_excel: bool = False) -> None:
    """Write a frame as CSV. Excel needs a byte-order mark, or it decodes the file under the system's code page."""
    frame.map(_as_text).to_csv(path, index=False, encoding="utf-8-sig" if for_excel else "utf-8")


def _as_text(cell: Any) -> Any:
    """Return the cell, escaped if it is text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
