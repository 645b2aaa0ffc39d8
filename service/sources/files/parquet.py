"""A Parquet file as a grid of cells."""

from collections.abc import Iterator
from typing import Any

from service.sources.files.context import Context, Grid, Row
from service.sources.files.spellings import StoredNumber
from service.sources.files.text import Opener


def parquet_grid(opened: Opener, room: int, context: Context) -> Grid:
    """`room` is the limit on its unpacked bytes."""
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    def cells(column: Any) -> list[str]:
        if pa.types.is_dictionary(column.type):  # shared, as one long text may stand in every row
            words = cells(column.dictionary)
            return ["" if at is None else words[at] for at in column.indices.to_pylist()]
        if pa.types.is_duration(column.type):
            column = pa.array([None if x is None else x.total_seconds() for x in column.to_pylist()])
        if pa.types.is_nested(column.type) or pa.types.is_binary(column.type):
            return [""] * len(column)
        kind = StoredNumber if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type) else str
        return [kind(text) if text else "" for text in column.cast("string").to_pylist()]

    def rows() -> Iterator[Row]:
        with opened() as raw:
            try:
                about = ParquetFile(raw).metadata
                size = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
                if max(size, 8 * about.num_rows * about.num_columns) > room:
                    raise context.error(f"it is over its limit of {room // 10**6:,} MB unpacked. Split it.")
                file = ParquetFile(raw, read_dictionary=range(about.num_columns), pre_buffer=False)
                yield 1, file.schema_arrow.names
                batches = file.iter_batches(max(1, 50_000 // max(1, about.num_columns)), use_threads=False)
                body = (list(row) for each in batches for row in zip(*map(cells, each.columns), strict=True))
                yield from enumerate(body, 2)
            except (pa.ArrowException, OSError, UnicodeError, OverflowError) as error:
                raise context.error(f"this Parquet file cannot be read ({error}). Save it as CSV.") from error

    return Grid(rows, "Parquet")
