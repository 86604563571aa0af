"""What users pass in, checked and put in one form.

`checks` turns arrays, or a table that it has `jaxbf._tables` read, into named float64 groups. It raises errors for
faults in concrete values, and returns a `Checked`: the model with its validated data. Traced values cannot raise, so it
sets a status for the same faults. The checks are generic over the `kinds` of data, where plain values, censored
lifetimes, counts, the rows of a regression and summary statistics each check and describe themselves. `fractions`
chooses and checks the fraction b.

Some tests take data of a form of their own: a regression's `design`, `fits` of other libraries, `categorical` outcomes,
and `published` statistics.
"""
