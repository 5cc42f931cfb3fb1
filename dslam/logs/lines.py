"""Logs that mix records of many types, one a line. The work is on whole columns, as a log has a million lines."""

from collections.abc import Iterable

import polars as pl


class Lines:
    """Fields as text, by their place in the line; null where a line has fewer."""

    def __init__(self, data: bytes, separator: str, places: Iterable[int]) -> None:
        wanted = [str(place) for place in sorted(places)]
        schema = dict.fromkeys(map(str, range(int(wanted[-1]) + 1)), pl.String)
        end = len(data)
        if (last := data.rfind(separator.encode())) > data.rfind(b"\n"):
            end = last + 1  # the last field may be cut short: its record counts as whole only if it can do without
        text = b"".join([separator.join(schema).encode(), b"\n", memoryview(data)[:end], b"\n"])
        # A network's name may be in any code page.
        lines = pl.scan_csv(
            text, separator=separator, schema=schema, quote_char=None, truncate_ragged_lines=True, encoding="utf8-lossy"
        )
        self._fields = lines.select(wanted).collect(engine="in-memory")

    def __getitem__(self, place: int) -> pl.Series:
        return self._fields[str(place)]

    def numbers(self, place: int, rows: pl.Series) -> pl.Series:
        """A field of some rows as numbers; null where it is none."""
        text = self[place].filter(rows)
        numbers = text.cast(pl.Float64, strict=False)
        if numbers.null_count() > text.null_count():
            numbers = text.str.strip_chars().cast(pl.Float64, strict=False)
        return numbers.rechunk()

    def joined(self, rows: pl.Series, separator: str) -> pl.Series:
        """The fields of some rows as one text again."""
        line = pl.concat_str(pl.all(), separator=separator, ignore_nulls=True)
        return self._fields.filter(rows).select(line).to_series()


def broken_at(data: bytes, cuts: list[int]) -> bytes:
    """With a line end before each of these places, where a record was written on to the end of another."""
    return b"\n".join(data[a:b] for a, b in zip([0, *cuts], [*cuts, len(data)], strict=True)) if cuts else data
