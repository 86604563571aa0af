"""``python -m bench [NAME ...] [--write]`` runs benchmarks, and can put their figures in docs/benchmarks.md."""

import argparse
import subprocess
import sys

from bench.timing import write_section

NAMES = (
    "machine",
    "training",
    "studies",
    "gate",
    "quick_rules",
    "conclusions",
    "sequential",
    "rates",
    "scale",
    "latency",
    "clean_data",
    "lifetimes",
    "censoring",
    "linear",
    "fitted",
    "approximation",
    "jzs",
    "factorial",
    "defaults",
    "custom",
)

parser = argparse.ArgumentParser(prog="python -m bench")
parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(NAMES)} (default: all of these), or ptx")
parser.add_argument("--write", action="store_true", help="replace the figures in docs/benchmarks.md")
arguments = parser.parse_args()
for name in arguments.names or NAMES:
    # A process each, so that none inherits another's compilations or memory.
    text = subprocess.run([sys.executable, "-m", f"bench.{name}"], stdout=subprocess.PIPE, text=True, check=True).stdout
    print(text, flush=True)
    if arguments.write:
        write_section(name, text)
