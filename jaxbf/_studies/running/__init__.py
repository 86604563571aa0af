"""Running a design.

`runner` hands spans to the threads and hosts, and a `scenario_runner` takes each span through the compiled `stages`.
`sequential` has the loop over the looks of a sequential design.
"""
