"""From a file, as people save it, to named columns. `reading.load_file` is the entry.

It recognises a file by its first bytes. Text and spreadsheets give `rows` of cells, in which `reading` finds the names
and the data. SPSS, Stata and Parquet files have named, typed columns already.
"""
