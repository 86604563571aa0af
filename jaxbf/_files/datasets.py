"""From SPSS, Stata and Parquet files, whose columns have names and types, to columns."""

import io
from typing import Any

import numpy as np

from jaxbf._files.formats import library
from jaxbf._files.options import check_size
from jaxbf._inputs.cells import Column
from jaxbf._inputs.choices import MAX_CELLS
from jaxbf._inputs.typed import typed_column


def dataset_columns(content: bytes, kind: str, notes: list[str]) -> list[Column]:
    return _parquet(content, notes) if kind == "parquet" else _labelled(content, kind, notes)


def _parquet(content: bytes, notes: list[str]) -> list[Column]:
    file = library("pyarrow.parquet", "Parquet").ParquetFile(io.BytesIO(content))
    about = file.metadata
    check_size(
        about.num_rows,
        about.num_columns,
        sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups)),
    )
    # A long text is stored once however often it occurs, so the size is known only as the rows are unpacked.
    batches, size = [], 0
    for batch in file.iter_batches(1024):
        batches.append(batch)
        size += batch.nbytes
        check_size(0, 0, size)
    table = library("pyarrow", "Parquet").Table.from_batches(batches, file.schema_arrow)
    notes.append("Parquet file.")
    pairs = zip(table.column_names, table.columns, strict=True)
    return [typed_column(name, column, 1) for name, column in pairs if not name.startswith("__index_level_")]


def _labelled(content: bytes, kind: str, notes: list[str]) -> list[Column]:
    program = "SPSS" if kind == "sav" else "Stata"
    reader = getattr(library("pyreadstat", program), f"read_{kind}")

    def read(**options: Any) -> Any:
        return reader(io.BytesIO(content), output_format="dict", **options)

    about = read(metadataonly=True)[1]
    width, row_bytes = about.number_columns, sum(about.variable_storage_width.values())
    rows = about.number_rows or 0
    check_size(rows, width, rows * row_bytes)
    # A file need not state its number of rows.
    data, about = read(row_limit=MAX_CELLS // max(width, 1) + 1)
    notes.append(f"{program} file; its declared missing codes are missing values, and its value labels name groups.")
    columns = []
    for name, values in data.items():
        check_size(len(values), width)
        is_single = about.readstat_variable_types[name] == "float" and all(isinstance(v, float | None) for v in values)
        columns.append(typed_column(name, np.array(values, np.float32) if is_single else values, 1))
        columns[-1].value_labels = about.variable_value_labels.get(name, {})
    return columns
