"""The code that compiles, caches and vectorises computations, and runs them on devices. It knows no statistics.

JAX traces a Python function into a jaxpr, a list of primitive operations, which the XLA compiler turns into a program.
`compiling.CachedJit` compiles each program once, and saves it in the `caches`, and `compiling.capture` traces a user's
function. `layout` rounds group sizes up so that many data sets share a program. `settings` provides
float64 without changing the user's JAX settings. `sums` writes loops in the forms that XLA runs fastest. All that
relies on JAX's internals is in `tuned`, and `gate` replaces it by `plain` on a JAX that was not tested. These words
recur:

- A row is one item of a batch, such as one replicate of a study. `batches` runs a function over rows.
- A chunk is the rows that one step of a loop computes together.
- A span is the first row and the number of rows that one device is given.
- A lane is one position on the vectorised axis: an element of a vector register on a CPU, or a thread on a GPU.
  `Lanewise` runs code for one data set with a data set in each lane.
- A tile is the samples that one step of a long loop evaluates, one in each lane. `layout` chooses its size.
- A kernel is one piece of machine code, which XLA runs without returning to its runtime.
"""
