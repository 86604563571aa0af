"""All the models of a within-subject design against R's BayesFactor, a first answer, and a plan."""

import itertools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxbf
from bench.timing import best_times, in_new_process, print_table

MODEL = jaxbf.FactorialAnova("y ~ a * b", subject="id")
IN_R = """
suppressMessages(library(BayesFactor))
d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
models <- c("", "a +", "b +", "a + b +", "a * b +")
whole <- function(terms) as.formula(paste("y ~", terms, "id + a:id + b:id"))
one <- function(terms) lmBF(whole(terms), d, whichRandom = "id", progress = FALSE)
seconds <- system.time(found <- sapply(models, function(terms) one(terms)@bayesFactor$bf))[["elapsed"]]
cat(seconds, found - found[1])
"""
FIRST = "import jaxbf, sys; print(jaxbf.analyze(jaxbf.FactorialAnova('y ~ a * b', 'id'), sys.argv[1]))"
PLAN = """import jaxbf
model = jaxbf.FactorialAnova("y ~ group * time", "id", within="time", term="group:time")
print(jaxbf.plan_sample_size(model, jaxbf.CellMeans([[0, 0, 0], [0, 0.3, 0.6]], 1, 0.5)).n)"""


def design(subjects: int) -> pd.DataFrame:
    rng, (who, a, b) = (
        np.random.default_rng(0),
        np.array(list(itertools.product(range(subjects), *map(range, (2, 3))))).T,
    )
    own = [rng.normal(0, sd, (subjects, 3))[who, level] for sd, level in ((1, 0), (0.5, a), (0.5, b))]
    y = 0.2 * a + 0.1 * b + 0.2 * a * (b == 2) + sum(own) + rng.normal(size=len(who))
    return pd.DataFrame(
        {name: np.char.add(name, x.astype(str)) for name, x in (("id", who), ("a", a), ("b", b))} | {"y": y}
    )


small, large = design(60), design(600)
frames = {"60": small, "600": large, "gaps": small.drop(range(0, 360, 37)), "more gaps": large.drop(range(0, 3600, 37))}
times = best_times({name: lambda own=own: jaxbf.compare_subsets(MODEL, own) for name, own in frames.items()}, 3)
found = jaxbf.jzs(MODEL, small)
with tempfile.TemporaryDirectory() as folder:
    small.to_csv(path := Path(folder) / "data.csv", index=False)
    first, plan = (in_new_process("-c", code, str(path), JAXBF_CACHE="off")[0] for code in (FIRST, PLAN))
    rival: list[object] = ["", "", ""]
    if shutil.which("Rscript"):
        seconds, *in_r = map(float, subprocess.check_output(["Rscript", "-e", IN_R, str(path)], text=True).split())
        rival = [seconds, seconds / times["60"], f"{abs(in_r - found.log_bf[:, 0]).max():.2g}"]
print("The five models of a 2 × 3 within-subject design with 60 subjects:\n")
header = ["jaxbf, s", "Its largest `error`", "`lmBF`, s", "Speed over `lmBF`", "Largest difference in log B"]
print_table(header, [[times["60"], f"{found.error.max():.1g}", *rival]])
header = [
    "Time for 600 subjects over that for 60",
    "The same with missing cells",
    "A first report, s",
    "A first plan, s",
]
print_table(header, [[times["600"] / times["60"], times["more gaps"] / times["gaps"], first, plan]])
