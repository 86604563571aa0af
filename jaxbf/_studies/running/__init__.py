"""Running a design.

`runner` hands spans to the threads and `hosts`, and a `scenario_runner` takes each span through the compiled `stages`.
`sequential` repeats them look by look, on the running `sums`.
"""
