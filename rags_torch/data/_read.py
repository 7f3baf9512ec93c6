"""`read`: from files, folders and Python objects to RankedLists."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import polars as pl

from rags_torch._errors import RagsError, listing, quoted, warn
from rags_torch._options import FORMATS
from rags_torch._progress import progress
from rags_torch.data import _formats, _grid, _letor, _objects, _text
from rags_torch.data._lists import RankedLists
from rags_torch.data._run import Run
from rags_torch.data._source import (
    Expert,
    Source,
    assemble,
    entries,
    natural,
    one_label_each,
    with_labels,
)
from rags_torch.data._tables import read_label_table, read_table

PerExpert: TypeAlias = str | Sequence[str] | Mapping[str, str]
_EXTENSION = r"(\.(run|trec|res|txt|tsv|csv|json|parquet|xlsx?|so[ci]|to[ci]|dat|out|lst))?(\.gz)?$"


class AsFitted(dict[str, str]):
    """A model's directions. They settle what the input leaves in doubt, and nothing else."""


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def files_of(path: Path) -> list[Path]:
    """A file; all of a LETOR data set, once; or the files in a folder."""
    if not path.is_dir():
        return [path]
    letor = _letor.five_parts(path) or next(iter(_letor.fold_files(path)), [])
    files = [c for c in path.iterdir() if c.is_file() and not c.name.startswith(".")]
    if not letor and not files:
        raise RagsError(f"{path}: expected files of rankings in this folder, but got none.")
    return letor or sorted(files, key=lambda file: natural(file.name))


def by_expert(option: str, value: Any, experts: Sequence[str]) -> dict[str, Any]:
    """Read an option that is given once, in the experts' order, or by name."""
    if isinstance(value, AsFitted):
        return value
    if isinstance(value, Mapping):
        if unknown := [name for name in value if str(name) not in experts]:
            raise RagsError(
                f"{option} names {listing(unknown)}, but the experts are {listing(experts)}."
            )
        return {str(name): one for name, one in value.items()}
    if not _objects.is_collection(value):
        return {} if value is None else dict.fromkeys(experts, value)
    if len(value) != len(experts):
        raise RagsError(
            f"expected {option} for each of {len(experts)} experts ({listing(experts)}), "
            f"but got {len(value)}."
        )
    return dict(zip(experts, value, strict=True))


def name_inputs(data: Any) -> list[tuple[str, Any]]:
    """Each input with the name that it gives to its expert."""
    single = is_path(data) or _grid.is_frame(data) or isinstance(data, Run)
    if not single and not _objects.is_collection(data):
        raise RagsError(f"expected files, lists or data frames, but got {quoted(data)}.")
    if isinstance(data, Mapping) and not single:
        given = [(_objects.as_id(name, "the experts"), value) for name, value in data.items()]
    else:
        given = [("", value) for value in ([data] if single else data)]
    found: list[tuple[str, Any]] = []
    for number, (name, value) in enumerate(given, 1):
        if is_path(value):
            found += [(name, file) for file in files_of(Path(value))]
        else:
            found.append((name or str(number), value))
    if not found:
        raise RagsError("expected at least one list, but got none.")
    stems = [
        name or re.sub(f"(?i){_EXTENSION}", "", v.name, count=1) or v.name for name, v in found
    ]
    times = Counter(stems)
    return [
        (stem if name or times[stem] == 1 else _objects.as_text(value), value)
        for stem, (name, value) in zip(stems, found, strict=True)
    ]


def _source(
    name: str, value: Any, format: str | None, encoding: str | None
) -> Source | _letor.Rows:
    if isinstance(value, Path):
        data = _text.read_bytes(value, encoding)
        kind = format or _formats.detect(data, value)
        return _formats.parse(data, str(value), _objects.as_text(name), kind)
    place = f"input {quoted(name)}"
    if isinstance(value, Run):
        frame = entries(value.to_frame().rename({"score": "value"}))
        return Source(place, [Expert(name, "scores")], frame, queries=list(value))
    if _grid.is_frame(value):
        return read_table(_grid.from_frame(value, place), name, format)
    return _objects.read_object(value, place, name)


def directed(experts: Sequence[Expert], chosen: Mapping[str, str], place: str) -> list[Expert]:
    """Apply the user's directions, and say which of the others are guesses."""
    for kind in chosen.values():
        if kind not in ("scores", "ranks"):
            raise RagsError(f"expected inputs to be 'scores' or 'ranks', but got {quoted(kind)}.")
    if isinstance(chosen, AsFitted):
        chosen = {e.name: chosen[e.name] for e in experts if e.doubt and e.name in chosen}
    guesses: dict[tuple[str, str], list[str]] = {}
    for expert in experts:
        if expert.doubt and expert.name not in chosen:
            guesses.setdefault((expert.inputs, expert.doubt), []).append(expert.name)
    for (kind, doubt), names in guesses.items():
        better, other = ("lower", "scores") if kind == "ranks" else ("higher", "ranks")
        warn(
            f"{place}: {listing(names)} read as {kind} ({better} is better), but {doubt}. "
            f"Confirm with --inputs {kind}, or use --inputs {other}."
        )
    return [
        replace(e, inputs=chosen[e.name], doubt=None) if e.name in chosen else e for e in experts
    ]


def _redirected(
    lists: RankedLists, inputs: PerExpert | None, place: str = "", doubt: str | None = None
) -> RankedLists:
    chosen = by_expert("inputs", inputs, lists.experts)
    experts = [Expert(*pair, doubt) for pair in zip(lists.experts, lists.inputs, strict=True)]
    kinds = tuple(expert.inputs for expert in directed(experts, chosen, place))
    settled = () if isinstance(chosen, AsFitted) else chosen
    return replace(lists, inputs=kinds, _assumed=lists._assumed.difference(settled))


def letor_lists(rows: _letor.Rows, place: str, inputs: PerExpert | None) -> RankedLists:
    lists, doubt = _letor.as_lists(rows, place)
    return _redirected(lists, inputs, place, doubt)


def combine(sources: Sequence[Source], inputs: PerExpert | None) -> RankedLists:
    names = list(dict.fromkeys(expert.name for source in sources for expert in source.experts))
    chosen = by_expert("inputs", inputs, names)
    return assemble([replace(s, experts=directed(s.experts, chosen, s.place)) for s in sources])


def read_labels(labels: Any, encoding: str | None = None) -> pl.DataFrame:
    """Judgments (query, item, label) from a file, a folder, a data frame or nested dicts."""
    place = str(labels) if is_path(labels) else "labels"
    if is_path(labels):
        files = files_of(Path(labels))
        frame = pl.concat([_formats.parse_labels(_text.read_bytes(f, encoding), f) for f in files])
    elif _grid.is_frame(labels):
        frame = read_label_table(_grid.from_frame(labels, place))
    else:
        labels = sorted(labels, key=str) if isinstance(labels, set | frozenset) else labels
        frame = _formats.as_judgments(_objects.read_object(labels, place, place))
    frame = one_label_each(frame, place)
    if frame.is_empty() or not frame["label"].is_finite().all():
        raise RagsError(
            f"{place}: expected finite labels, but got {'inf' if len(frame) else 'none'}."
        )
    return frame


def judged_by(lists: RankedLists, judgments: pl.DataFrame, place: str) -> RankedLists:
    if len(lists) and set(lists.queries).isdisjoint(judged := judgments["query"].unique().sort()):
        raise RagsError(
            f"{place}: expected the lists and the labels to share a query, but got "
            f"{listing(lists.queries, 2)} and {listing(judged, 2)}."
        )
    return with_labels(lists, judgments)


def labelled(lists: RankedLists, labels: Any, encoding: str | None = None) -> RankedLists:
    return judged_by(
        lists, read_labels(labels, encoding), str(labels) if is_path(labels) else "labels"
    )


def read_one_query(data: Any) -> RankedLists | None:
    """Join in-memory lists for a single query, or return None if `data` is something else."""
    if isinstance(data, Run) or not isinstance(data, list | tuple | Mapping) or not data:
        return None
    experts = data if isinstance(data, Mapping) else dict(enumerate(data, 1))
    for value in experts.values():
        if not isinstance(value, list | tuple) and (
            not _objects.is_collection(value)
            or _grid.is_frame(value)
            or _objects.has_queries(value)
        ):
            return None
    return _objects.join_lists({_objects.as_id(k, "the experts"): v for k, v in experts.items()})


def check_format(format: str | None) -> None:
    if format is not None and format not in FORMATS:
        raise RagsError(f"expected format to be one of {listing(FORMATS, 99)}, but got {format!r}.")


def read(
    data: Any,
    *,
    labels: Any = None,
    inputs: PerExpert | None = None,
    format: str | None = None,
    encoding: str | None = None,
) -> RankedLists:
    """Read the experts' lists, and join them by query and item.

    >>> read({"bm25": {"q1": {"a": 7.1, "b": 3.0}}, "dense": {"q1": ["b", "c"]}})
    RankedLists(1 query, 3 items, 2 experts)

    Args:
        data: A file, a folder or a data frame; or a list of inputs, or a dict of them by name. An
            input is one of those, a list of ids, a dict of scores, or a dict of either by query.
        labels: Judgments in any of those forms.
        inputs: "scores" (higher is better) or "ranks" (lower is better); once, in order or by name.
        format: The files' format, if it is not to be told from their content.
        encoding: The files' encoding, if they have no byte-order mark and are not UTF-8.
    """
    check_format(format)
    if isinstance(data, RankedLists):
        if format is not None:
            raise RagsError("expected no format for lists that are already read.")
        data = data if inputs is None else _redirected(data, inputs)
        return data if labels is None else labelled(data, labels, encoding)
    named = name_inputs(data)
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        each = pool.map if any(isinstance(value, Path) for _, value in named[1:]) else map
        jobs = each(lambda pair: _source(*pair, format, encoding), named)
        parsed = list(progress(jobs, "Reading", len(named)))
    sources = [part for part in parsed if isinstance(part, Source)]
    if len(sources) == len(parsed):
        lists = combine(sources, inputs)
    elif sources:
        raise RagsError(f"{sources[0].place}: expected LETOR text like the other files.")
    else:
        place = str(data if is_path(data) else named[0][1])
        rows = _letor.join([part for part in parsed if not isinstance(part, Source)], place)
        lists = letor_lists(rows, place, inputs)
    return lists if labels is None else labelled(lists, labels, encoding)
