"""Find the header and the rows in CSV, TSV, xlsx, Parquet and data frames."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import polars as pl

from rags_torch._errors import RagsError, quoted, warn
from rags_torch.data import _cells, _limits, _text

# The names by which a column is recognised. Of two columns with one role, the earlier name wins.
ROLES = {
    "query": "qid queryid query topic topicid",
    "item": "item itemid docno docid doc document documentid corpusid pid passageid id gene "
    "alternative candidate name",
    "expert": "expert list run system voter ranker retriever judge model method source",
    "rank": "rank ranks position pos ranking place distance",
    "score": "score scores similarity sim",
    "label": "label labels relevance rel grade",
}
_KNOWN = {name for names in ROLES.values() for name in names.split()}
_SEPARATORS = "\t;|,"
_SAMPLE = 200


def plain_name(header: str) -> str:
    return re.sub(r"[\W_]+", "", header.lower())


def is_known(header: str | None) -> bool:
    return plain_name(header or "") in _KNOWN


@dataclass(frozen=True)
class Grid:
    place: str
    frame: pl.DataFrame
    lines: pl.Series
    unit: str = "line"
    separator: str = ""
    headed: bool = True

    def numbers(self, column: str, *, ranks: bool = False) -> pl.Series:
        where = f"{self.place}, {self.unit}"
        return _cells.numbers(self.frame[column], self.lines, where, ranks, self.separator)

    def ids(self, column: str) -> pl.Series:
        values = self.frame[column]
        if values.dtype.is_float() and (values == values.round()).all():
            values = values.cast(pl.Int64, strict=False)
        values = values.cast(pl.String)
        values = _cells.ids(values) if self.separator else values.replace("", None)
        for index in values.is_null().arg_true().head(1):
            raise RagsError(
                f"{self.place}, {self.unit} {self.lines[index]}: expected an id in the column "
                f"{quoted(column)}, but it is empty."
            )
        return values


def _split(lines: Sequence[str], separator: str) -> list[list[str]]:
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def find_separator(lines: Sequence[str]) -> str | None:
    """The separator that splits the most lines into the same number of cells, if most have it."""
    best, best_share = None, 0.0
    for separator in _SEPARATORS:
        widths = [len(row) for row in _split(lines, separator)]
        split = Counter(width for width in widths if width > 1)
        share = (split.total() + max(split.values(), default=0)) / max(1, len(widths))
        if split.total() >= len(widths) / 2 and share > best_share:
            best, best_share = separator, share
    return best


def _is_number(cell: str | None) -> bool:
    return _cells.tally(pl.Series([cell], dtype=pl.String))[0] > 0


def has_numbers_or_header(cells: Sequence[str]) -> bool:
    numbers, _ = _cells.tally(pl.Series(cells, dtype=pl.String))
    return numbers > 0 or any(map(is_known, cells))


def _header_row(rows: Sequence[Sequence[str | None]]) -> tuple[int, bool]:
    """Where the table starts below any title, and whether that row is a header."""
    filled = [[cell for cell in row if cell and cell.strip()] for row in rows]
    wide = [i for i, cells in enumerate(filled) if len(cells) > 1] or [0]
    columns = pl.DataFrame([list(row) for row in rows[wide[0] :]], orient="row").cast(pl.String)
    numeric = [
        i for i, c in enumerate(columns) if (n := _cells.tally(c))[0] > 0 and n[0] >= n[1] - 3
    ]
    header = None
    for index in wide[:6]:
        known = sum(is_known(cell) for cell in filled[index])
        wordy = any(_cells.tally(pl.Series([rows[index][i]], dtype=pl.String))[1] for i in numeric)
        has_number = any(map(_is_number, filled[index]))
        merit = (known > 1, not has_number, len(filled[index]), known)
        if header is not None and has_number and merit <= header[0]:
            break
        starts_known = is_known(filled[index][0]) if filled[index] else False
        if not (wordy or known > 1 or starts_known):
            break
        if header is None or merit > header[0]:
            header = merit, index
    return (wide[0], False) if header is None else (header[1], True)


def _from_cells(
    place: str, cells: pl.DataFrame, lines: pl.Series, unit: str, separator: str
) -> Grid:
    blank = pl.all().fill_null("").str.strip_chars() == ""
    kept = ~cells.select(pl.all_horizontal(blank)).to_series()
    cells, lines = cells.filter(kept), lines.filter(kept)
    if cells.is_empty():
        return Grid(place, pl.DataFrame(schema={"item": pl.String}), lines, unit, separator)
    start, headed = _header_row(cells.head(_SAMPLE).rows())
    titles = (
        _cells.ids(pl.Series(cells.row(start), dtype=pl.String)) if headed else [None] * cells.width
    )
    body, header_line = cells.slice(start + headed), lines[start]
    lines = lines.slice(start + headed)
    empty = body.select(blank.all()).row(0)
    last = max((i for i, title in enumerate(titles) if title), default=cells.width)
    columns: dict[str, pl.Series] = {}
    for index, (title, column) in enumerate(zip(titles, body, strict=True)):
        if title is None and empty[index]:
            continue
        if index > last:
            row = (column.str.strip_chars() != "").arg_true()[0]
            raise RagsError(
                f"{place}, {unit} {lines[row]}: expected {last + 1} cells as in the header, but got "
                f"more. Put quotes around a cell that holds {separator!r}."
            )
        if title in columns:
            raise RagsError(
                f"{place}, {unit} {header_line}: the column {quoted(title)} is there twice."
            )
        columns[title or f"column {index + 1}"] = column
    return Grid(place, pl.DataFrame(columns), lines, unit, separator, headed)


def _from_rows(
    place: str, rows: list[list[str]], lines: Sequence[int], unit: str, separator: str
) -> Grid:
    width = max([1, *map(len, rows)])
    _limits.check_size(place, len(rows), width)
    schema = {str(i): pl.String for i in range(width)}
    padded = [[cell or None for cell in row] + [None] * (width - len(row)) for row in rows]
    cells = pl.DataFrame(padded, schema, orient="row")
    return _from_cells(place, cells, pl.Series(lines, dtype=pl.Int64), unit, separator)


def from_text(data: bytes, place: str, separator: str) -> Grid:
    """Polars reads a file with no quotes; the csv module reads the rest, and keeps line numbers."""
    if b'"' not in data:
        width = max(line.count(separator) for line in _text.sample(data) or [""]) + 1
        count = data.count(b"\n") + (not data.endswith(b"\n"))
        _limits.check_size(place, count, width)
        schema = {str(i): pl.String for i in range(width)}
        first = (separator.join(schema) + "\n").encode()
        try:
            cells = pl.read_csv(first + data, separator=separator, quote_char=None, schema=schema)
            if len(cells) == count:
                return _from_cells(
                    place, cells, pl.int_range(1, count + 1, eager=True), "line", separator
                )
        except pl.exceptions.PolarsError:
            pass
    reader = csv.reader(io.StringIO(data.decode()), delimiter=separator, skipinitialspace=True)
    rows, lines = [], [1]
    try:
        for row in reader:
            if any(separator in line for cell in row for line in cell.split("\n")[1:]):
                raise csv.Error("a quote is never closed")
            rows.append(row)
            lines.append(reader.line_num + 1)
    except csv.Error as error:
        raise RagsError(f"{place}, line {lines[-1]}: expected CSV, but {error}.") from None
    return _from_rows(place, rows, lines[:-1], "line", separator)


def _cell_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)


def from_xlsx(data: bytes, place: str) -> Grid:
    try:
        from python_calamine import CalamineWorkbook
    except ImportError:
        raise RagsError(
            f"{place}: reading spreadsheets needs the xlsx extra (pip install python-calamine), "
            "or save the sheet as CSV."
        ) from None
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
        sheet, *others = [sheet for sheet in sheets if sheet.height] or sheets
    except Exception as error:  # The reader raises many kinds for a damaged file.
        raise RagsError(
            f"{place}: expected a spreadsheet, but it cannot be read ({error})."
        ) from None
    if others:
        warn(f"{place}: only the first sheet with data, {quoted(sheet.name)}, was read.")
    _limits.check_size(place, sheet.height, sheet.width)
    rows = [list(map(_cell_text, row)) for row in sheet.to_python()]
    first = 1 + (sheet.start or (0, 0))[0]
    return _from_rows(place, rows, range(first, first + len(rows)), "row", "\t")


def is_frame(value: object) -> bool:
    return isinstance(value, pl.DataFrame) or (hasattr(value, "columns") and hasattr(value, "iloc"))


def from_frame(frame: Any, place: str, first_row: int = 1) -> Grid:
    """Take a Polars or pandas data frame. pandas goes column by column, which needs no PyArrow."""
    if not isinstance(frame, pl.DataFrame):
        if any(frame.index.names) or frame.index.dtype.kind not in "iu":
            frame = frame.reset_index()
        columns = {}
        for name, column in frame.items():
            if str(column.dtype).startswith(("int", "uint", "float")):
                columns[str(name)] = pl.Series(column.to_numpy(), nan_to_null=True)
            else:
                cells = zip(column, column.isna(), strict=True)
                text = [None if gap else _cell_text(cell) for cell, gap in cells]
                columns[str(name)] = pl.Series(text, dtype=pl.String)
        frame = pl.DataFrame(columns)
    flat = [c for c in frame if not c.dtype.is_nested() and c.dtype not in (pl.Binary, pl.Object)]
    frame = pl.DataFrame(
        [c if c.dtype.is_numeric() or c.dtype == pl.Boolean else c.cast(pl.String) for c in flat]
    )
    return Grid(place, frame, pl.int_range(first_row, first_row + len(frame), eager=True), "row")


@contextmanager
def parquet_errors(place: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        reason = str(error).partition("\n")[0]
        raise RagsError(f"{place}: expected Parquet, but it cannot be read ({reason}).") from None


def from_parquet(data: bytes, place: str) -> Grid:
    with parquet_errors(place):
        table = pl.scan_parquet(io.BytesIO(data))
        _limits.check_size(
            place, table.select(pl.len()).collect().item(), len(table.collect_schema())
        )
        return from_frame(table.collect(), place)
