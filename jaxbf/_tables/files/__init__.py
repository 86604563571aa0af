"""From a file, as people save it, to named columns. `reading.load_file` is the entry.

`formats` recognises a file by its first bytes. Text (`text`) and spreadsheets (`xlsx`, `ods` and `xls`, which share
`sheets`) give rows of cells, in which `header` finds the names and the data. SPSS, Stata and Parquet files
(`datasets`) have named, typed columns already.
"""
