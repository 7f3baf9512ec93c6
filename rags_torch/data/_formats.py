"""Tell a file's format from its content, and hand it to its reader."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from rags_torch._errors import RagsError
from rags_torch.data import _containers, _grid, _letor, _objects, _preflib, _text, _trec
from rags_torch.data._plain import read_plain
from rags_torch.data._source import JUDGMENTS, Source, entries
from rags_torch.data._tables import read_label_table, read_table


def _is_table(lines: list[str]) -> bool:
    """Items such as "Doe, Jane" have a separator too, but no numbers and no header."""
    separator = _containers.find_separator(lines)
    if separator is None:
        return False
    cells = [cell.strip(' "') for line in lines[:20] for cell in line.split(separator)[:50]]
    if separator == "\t" and not any(line.strip().count("\t") for line in lines):
        return False
    return separator != "," or _grid.has_numbers_or_header(cells)


def detect(data: bytes, path: Path, *, labels: bool = False) -> str:
    if _text.is_binary(data):
        return "parquet" if data.startswith(_text.PARQUET) else "xlsx"
    lines = _text.sample(data)
    if _text.looks_like_json(data):
        first = lines[0].strip()
        if ".json" in path.name.lower() or data.rstrip()[-1:] in b"]}" or first[-1] in '{[,:"':
            return "json"
    if _preflib.looks_like_preflib(lines):
        return "preflib"
    if _letor.looks_like_letor(lines):
        return "letor"
    separator = _containers.find_separator(lines)
    headed = separator and sum(map(_grid.is_known, lines[0].split(separator))) > 0
    if _trec.looks_like_run(lines) and not (headed and separator != "\t"):
        return "trec" if not headed or "q0" in lines[-1].lower().split() else "table"
    if _trec.looks_like_qrels(lines) and not headed and (labels or _zero_second(lines)):
        return "trec"
    return "table" if _is_table(lines) else "list"


def _zero_second(lines: list[str]) -> bool:
    return all(line.split()[1:2] in (["0"], ["Q0"]) for line in lines[-3:])


def _table(data: bytes, place: str, format: str) -> _grid.Grid:
    if format == "parquet" or (_text.is_binary(data) and data.startswith(_text.PARQUET)):
        return _containers.from_parquet(data, place)
    if format == "xlsx" or _text.is_binary(data):
        return _containers.from_xlsx(data, place)
    separator = "\t" if format == "tsv" else _containers.find_separator(_text.sample(data))
    return _containers.from_text(data, place, separator or ",")


def _records(value: Any, place: str) -> _grid.Grid | None:
    """A JSON list of objects is a table."""
    if not isinstance(value, list) or not value or not all(map(_objects.is_keyed, value)):
        return None
    rows = [{_objects.as_id(key, place): cell for key, cell in row.items()} for row in value]
    columns = {
        key: [None if row.get(key) in (None, "") else _objects.as_text(row[key]) for row in rows]
        for key in dict.fromkeys(key for row in rows for key in row)
    }
    return _containers.from_frame(pl.DataFrame(columns, dict.fromkeys(columns, pl.String)), place)


def _json(data: bytes, place: str, name: str) -> Source:
    value = _objects.parse_json(data, place)
    if (grid := _records(value, place)) is not None:
        return read_table(grid, name)
    if _objects.is_keyed(value) and "format_version" in dict(value.items()):
        raise RagsError(f"{place}: expected rankings, but this is a model. Give it with --model.")
    if not _objects.is_keyed(value) or not any(_objects.has_queries(v) for _, v in value.items()):
        return _objects.read_object(value, place, name)
    parts = [_objects.read_object(v, place, _objects.as_id(k, place)) for k, v in value.items()]
    return replace(
        parts[0],
        experts=[part.experts[0] for part in parts],
        entries=pl.concat([entries(part.entries, j) for j, part in enumerate(parts)]),
        queries=[query for part in parts for query in part.queries],
        named=True,
    )


def _check_text(data: bytes, place: str, format: str) -> None:
    if _text.is_binary(data) and format in ("trec", "json", "letor", "preflib", "list"):
        raise RagsError(f"{place}: expected {format} text, but this is a binary table.")


def parse(data: bytes, place: str, name: str, format: str) -> Source | _letor.Rows:
    _check_text(data, place, format)
    if not data or data.isspace():
        return _objects.read_object([], place, name)
    match format:
        case "letor":
            return _letor.parse(data, place)
        case "trec":
            return _trec.read_run(data, place, name)
        case "json":
            return _json(data, place, name)
        case "preflib":
            return _preflib.read_preflib(data, place)
        case "list":
            return _objects.read_object(read_plain(data, place), place, name)
    layout = format if format in ("long", "wide") else None
    return read_table(_table(data, place, format), name, layout)


def as_judgments(source: Source) -> pl.DataFrame:
    """Scores are labels, and a bare list names the relevant items."""
    if len(source.experts) != 1:
        raise RagsError(
            f"{source.place}: expected one set of labels, but got {len(source.experts)}."
        )
    label = pl.lit(1.0) if source.experts[0].inputs == "ranks" else pl.col("value").fill_nan(None)
    return source.entries.with_columns(label=label).select(JUDGMENTS.names())


def parse_labels(data: bytes, path: Path) -> pl.DataFrame:
    place, format = str(path), detect(data, path, labels=True)
    if format == "list" and (lines := _text.sample(data)) and _trec.looks_like_triples(lines):
        format, data = "table", b"\n".join(b"\t".join(line.split()) for line in data.split(b"\n"))
    if format == "trec":
        return _trec.read_qrels(data, place)
    if format in ("table", "parquet", "xlsx"):
        return read_label_table(_table(data, place, format))
    if format == "json" and (grid := _records(_objects.parse_json(data, place), place)):
        return read_label_table(grid)
    parsed = parse(data, place, "labels", format)
    if isinstance(parsed, Source):
        return as_judgments(parsed)
    lists, _ = _letor.as_lists(parsed._replace(values=parsed.labels[:, None]), place)
    return lists._ids().with_columns(label=lists.labels)
