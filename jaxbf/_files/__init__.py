"""Reading data files as people save them.

`formats` recognises a file by its first bytes. Text (`text`) and spreadsheets (`xlsx`, `ods` and `xls`, which share
`sheets`) give rows of cells, in which `table` finds the header and the columns. SPSS, Stata and Parquet files
(`datasets`) have named, typed columns already. `reading` hands the columns to `jaxbf._inputs.gathering`, which treats
them as it does a frame's, and `public` holds ``jaxbf.read``. Text and spreadsheets are read without importing JAX, so a
faulty file is refused at once.
"""
