"""What users pass in, checked and put in one form.

Arrays become named float64 groups (`groups`). `checks` raises errors for faults in concrete values, and returns a
`Checked`: the model with its validated data. Traced values cannot raise, so `guards` sets a status for the same faults.
Both are generic over the kinds of data in `kinds`, where plain values, censored lifetimes, counts, the rows of a
regression and summary statistics each check and describe themselves. `fractions` chooses and checks the fraction b.

A table, whether a frame (`frames`) or a file (`jaxbf._files`), is first a list of `cells.Column`. `gathering.gather`
turns it into a `Reading`, which holds groups, summary statistics or the columns that a formula names. The steps from
cells to numbers are in `table_reader`, and are the same in both cases. `roles` decides what each column is for, and
`design_matrix` expands a formula. Where a table can be read in two ways, the user is asked. A `ReadLog` collects what
was done, for the report.
"""
