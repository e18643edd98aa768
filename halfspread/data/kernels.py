"""The Arrow kernels that every import needs, without pyarrow.compute, which is slow to load."""

from typing import Any

import numpy as np
import pyarrow as pa

try:
    from pyarrow._compute import CastOptions, call_function
except ImportError:  # The name above is private, and may move.
    from pyarrow.compute import CastOptions, call_function


def take(values: Any, indices: Any) -> Any:
    """Of an array or a table."""
    return call_function("take", [values, pa.array(indices)])


def take_column(column: pa.ChunkedArray, indices: Any) -> pa.Array:
    """As `take`, but lists that keep their order are not moved value by value, nor are nulls."""
    if column.null_count == len(column):
        return pa.nulls(len(indices), column.type)
    array = pa.concat_arrays(column.chunks)
    if pa.types.is_list(array.type):
        old_offsets = array.offsets.to_numpy()
        counts = np.diff(old_offsets).take(indices)
        offsets = np.append(0, counts).cumsum(dtype=np.int32)
        if ((old_offsets.take(indices) == offsets[:-1]) | (counts == 0)).all():
            validity = take(call_function("is_valid", [array]), indices).buffers()[1]
            buffers = [validity, pa.py_buffer(offsets)]
            return pa.Array.from_buffers(array.type, len(indices), buffers, children=[array.values])
    return take(array, indices)


def cast(table: pa.Table, schema: pa.Schema) -> pa.Table:
    columns = [call_function("cast", [table[field.name]], CastOptions(field.type)) for field in schema]
    return pa.Table.from_arrays(columns, schema=schema)


def codes_of(column: pa.Array) -> tuple[pa.Array, Any]:
    """Its values, and each row's index among them. A dictionary may have values that no row has."""
    if not pa.types.is_dictionary(column.type):
        column = call_function("dictionary_encode", [column])
    return column.dictionary, column.indices.to_numpy()


def distinct(column: pa.Array) -> tuple[list[Any], Any]:
    values, codes = codes_of(column)
    return values.to_pylist(), codes
