"""The one way from a table to the numbers. In `pipeline`, `load` takes the first step and `read_table` the others.

1. Load. A file (`files`) or a frame (`frames`) becomes a `table.Table`: named columns of `cells`, with the user's
   `options`.
2. Give each column a role, and build the data. Each kind of table has a function for that in `layouts`. They all take
   numbers and labels through the table's methods, and leave out `totals`.
3. Check. `guards` looks at the values that were used and at the columns that were not, whatever the layout.

The result is a `reading.Reading`. A table has two outcomes: it gives the data of the clean table, with notes on what
was left out, or it stops with a message that names the cell or column and the option that settles it. Messages spell
options as Python does, and the command line turns them into flags. `signs` holds what names and entries say about
a column. Text and spreadsheets are read without importing JAX, so a fault comes at once.
"""
