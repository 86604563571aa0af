"""How long a first study of 1,000 replicates takes with the default methods, for each test of groups."""

from bench.scenarios import EVERY_TEST
from bench.timing import in_new_process, print_table

CODE = """import sys, time, jaxbf
from bench.scenarios import EVERY_TEST
start = time.perf_counter()
jaxbf.simulate(*EVERY_TEST[sys.argv[1]], 1000)
print(time.perf_counter() - start)"""
NAMES = [name for name, (model, _, sizes) in EVERY_TEST.items() if len(sizes) > 1 and not model.data_kind.shares_rows]

seconds = {name: float(in_new_process("-c", CODE, name, JAXBF_CACHE="off")[2]) for name in NAMES}
rows = [
    [name, " + ".join(map(str, EVERY_TEST[name].sizes)), own, own / seconds["GammaMeans"]]
    for name, own in seconds.items()
]
print_table(["Test", "Sizes", "Seconds", "Time over `GammaMeans`"], rows)
