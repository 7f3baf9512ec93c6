"""Long tables, wide tables, one table per expert, and tables of labels."""

import re
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from rags_torch._errors import RagsError, listing, warn
from rags_torch.data import _cells
from rags_torch.data._grid import ROLES, Grid, plain_name
from rags_torch.data._limits import check_size
from rags_torch.data._lists import ONLY_QUERY
from rags_torch.data._source import JUDGMENTS, Expert, Source, entries, natural

_NO_HEADER = {
    2: ["item", "value"],
    4: ["query", "expert", "item", "rank"],
    5: ["query", "expert", "item", "score", "dataset"],
}
_LABELS_WITH_NO_HEADER = {
    2: ["item", "label"],
    3: ["query", "item", "label"],
    4: ["query", "round", "item", "label"],
}
_NOT_EXPERTS = {"pvalue", "dataset", "q0", "iteration", "index", "column1", "unnamed0"}


def _titled(grid: Grid, layouts: dict[int, list[str]]) -> Grid:
    if grid.headed:
        return grid
    titles = layouts.get(grid.frame.width, [])
    # A first column that never repeats is more likely a wide table's items than queries.
    if not titles or (
        "expert" in titles and len(grid.frame) > 1 and grid.frame[:, 0].is_unique().all()
    ):
        known = " or ".join(",".join(layout) for layout in layouts.values())
        raise RagsError(
            f"{grid.place}, {grid.unit} {grid.lines[0]}: expected a header that names an 'item' "
            f"column, or rows of {known}."
        )
    return replace(
        grid, frame=grid.frame.rename(dict(zip(grid.frame.columns, titles, strict=True)))
    )


def _holds_numbers(column: pl.Series) -> bool:
    numbers, words = _cells.tally(column)
    return numbers >= words


def find_roles(grid: Grid) -> tuple[dict[str, str], list[str]]:
    """The column of each role that is present, and the other columns that hold numbers."""
    columns = {plain_name(column): column for column in reversed(grid.frame.columns)}
    found = {
        role: [columns[name] for name in names.split() if name in columns]
        for role, names in ROLES.items()
    }
    roles = {role: names[0] for role, names in found.items() if names}
    used = {*roles.values(), *found["query"], *found["item"]}
    rest = [column for column in grid.frame.columns if column not in used]
    if "item" not in roles:
        wordy = [column for column in rest if not _holds_numbers(grid.frame[column])]
        spare = [roles[role] for role in ("expert",) if role in roles]
        if not wordy + spare + rest:
            raise RagsError(
                f"{grid.place}: expected a column of items, but got {listing(grid.frame.columns)}."
            )
        numbered = [column for column in rest if plain_name(column) not in _NOT_EXPERTS]
        value_named = "rank" in roles or "score" in roles
        roles["item"] = (wordy + (numbered + spare if value_named else spare + rest) + rest)[0]
        if roles["item"] == roles.get("expert"):  # As in a leaderboard of models.
            del roles["expert"]
    rest = [c for c in rest if c != roles["item"] and plain_name(c) not in _NOT_EXPERTS]
    return roles, [column for column in rest if _holds_numbers(grid.frame[column])]


def _keys(grid: Grid, roles: dict[str, str]) -> pl.DataFrame:
    items = pl.DataFrame({"item": grid.ids(roles["item"])})
    query = grid.ids(roles["query"]) if "query" in roles else pl.lit(ONLY_QUERY)
    return items.with_columns(query=query)


def _could_be_ranks(values: pl.Series, lists: int) -> bool:
    """Whole numbers or halves, and few enough ties for an order."""
    values = values.drop_nulls()
    whole = ((values * 2).round() == values * 2).all() and (values >= 0).all()
    return whole and (values >= len(values) / lists / 2).any()


def _value_columns(grid: Grid, columns: list[str], lists: int) -> list[tuple[pl.Series, Expert]]:
    """Read columns whose header may not say which way they run."""
    read: list[tuple[pl.Series, str | None]] = []
    for column in columns:
        words = set(re.findall("[a-z]+", re.sub("([a-z])([A-Z])", r"\1 \2", column).lower()))
        kinds = [kind for kind in ("rank", "score") if words & set(ROLES[kind].split())]
        kinds = ["rank"] if _cells.typed_as_ranks(grid.frame[column]) else kinds
        values = grid.numbers(column, ranks=kinds == ["rank"] and "distance" not in words)
        read.append((values, f"{kinds[0]}s" if len(kinds) == 1 else None))
    like_ranks = [kind == "ranks" or (not kind and _could_be_ranks(v, lists)) for v, kind in read]
    has_first = any(
        like and (v <= 1.5).any() for (v, _), like in zip(read, like_ranks, strict=True)
    )
    result = []
    for column, (values, kind), like in zip(columns, read, like_ranks, strict=True):
        guess = "ranks" if like and has_first else "scores"
        silent = "the header does not say which they are" if grid.headed else "there is no header"
        doubt = None if kind else silent
        result.append((values, Expert(column, kind or guess, doubt)))
    return result


def _rank_or_score(grid: Grid, roles: dict[str, str], keys: pl.DataFrame) -> str:
    """Scores say more than ranks, unless they have gaps or run the other way."""
    if "rank" not in roles or "score" not in roles:
        return roles.get("rank") or roles["score"]
    both = keys.with_columns(
        rank=grid.numbers(roles["rank"], ranks=True), score=grid.numbers(roles["score"])
    )
    lists = [name for name in ("query", "expert") if name in both.columns]
    trends = both.group_by(lists).agg(trend=pl.cov("rank", "score").fill_nan(0))["trend"]
    gaps = (both["score"].is_null() & both["rank"].is_not_null()).any()
    if not gaps and not (trends > 0).any():
        return roles["score"]
    reason = "have gaps" if gaps else "rise with the ranks"
    warn(f"{grid.place}: the scores {reason}, so the column {roles['rank']!r} was used.")
    return roles["rank"]


def read_table(
    grid: Grid, name: str, layout: str | None = None, names: Sequence[str] = ()
) -> Source:
    """Read a grid as the `layout` "long" or "wide", or as its header suggests.

    `names` are all the experts of a long table of which this is only a part.
    """
    grid = _titled(grid, _NO_HEADER)
    roles, others = find_roles(grid)
    keys = _keys(grid, roles)
    judgments = None
    if "label" in roles:
        judgments = keys.with_columns(label=grid.numbers(roles["label"])).select(JUDGMENTS.names())
    named = [roles[role] for role in ("rank", "score") if role in roles]
    queries = max(1, keys["query"].n_unique())
    if layout == "wide" or (not layout and not named and len(others) > 1):
        if "expert" in roles and _holds_numbers(grid.frame[roles["expert"]]):
            others.append(roles["expert"])
        columns = [column for column in grid.frame.columns if column in named + others]
        return _wide(grid, keys, _value_columns(grid, columns, queries), judgments)
    if not named and len(others) != 1:
        raise RagsError(
            f"{grid.place}: expected a column of ranks or scores, but got "
            f"{listing(grid.frame.columns)}. For one item a line, use --format list."
        )
    if layout == "long" and "expert" not in roles:
        raise RagsError(
            f"{grid.place}: expected an 'expert' column, but got {listing(grid.frame.columns)}."
        )
    if "expert" in roles:
        keys = keys.with_columns(expert=grid.ids(roles["expert"]))
    column = _rank_or_score(grid, roles, keys) if named else others[0]
    if len(named) == 1 and others and "expert" not in roles:
        warn(
            f"{grid.place}: the column {column!r} was read, and not {listing(others)}. "
            "If each is an expert, use --format wide."
        )
    if "expert" in roles:
        names = sorted({*names, *keys["expert"].unique()}, key=natural)
    [(values, expert)] = _value_columns(grid, [column], queries * max(1, len(names)))
    number = pl.col("expert").cast(pl.Enum(names)).to_physical() if names else 0
    frame = entries(keys.with_columns(value=values), number)
    experts = [replace(expert, name=one) for one in names or [name]]
    return Source(grid.place, experts, frame, judgments, named=bool(names))


def _wide(
    grid: Grid,
    keys: pl.DataFrame,
    columns: list[tuple[pl.Series, Expert]],
    judgments: pl.DataFrame | None,
) -> Source:
    if not columns:
        raise RagsError(
            f"{grid.place}: expected a column of numbers for each expert, but got none."
        )
    check_size(grid.place, len(keys), len(columns))
    parts = [entries(keys.with_columns(value=values), j) for j, (values, _) in enumerate(columns)]
    frame = pl.concat([parts[0], *(part.drop_nulls() for part in parts[1:])])
    experts = [expert for _, expert in columns]
    return Source(grid.place, experts, frame, judgments, closed=True, named=True)


def read_label_table(grid: Grid) -> pl.DataFrame:
    grid = _titled(grid, _LABELS_WITH_NO_HEADER)
    roles, others = find_roles(grid)
    column = roles.get("label") or roles.get("score") or (others[0] if len(others) == 1 else None)
    if column is None and (others or "rank" in roles):
        raise RagsError(
            f"{grid.place}: expected a 'label' column, but got {listing(grid.frame.columns)}."
        )
    labels = pl.lit(1.0) if column is None else grid.numbers(column)
    return _keys(grid, roles).with_columns(label=labels).select(JUDGMENTS.names())
