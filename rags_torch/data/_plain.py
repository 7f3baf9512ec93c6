"""Plain lists: one item a line, best first."""

import csv
import re

from rags_torch._errors import warn
from rags_torch.data._grid import is_known


def read_plain(data: bytes, place: str) -> list[str]:
    lines = [line for raw in data.decode().split("\n") if (line := raw.strip())]
    quoted = re.compile(r'"(?:[^"]|"")+"')  # As a spreadsheet saves a cell with a comma in it.
    items = [
        next(csv.reader([line]))[0] if len(line) < 9999 and quoted.fullmatch(line) else line
        for line in lines
    ]
    if items and is_known(items[0]):
        warn(f"{place}: the first line, {items[0]!r}, was taken as a header.")
        return items[1:]
    if len(items) > 1 and all(re.search(r"\s[-+]?[0-9.]+$", item[-40:]) for item in items[1:]):
        warn(
            f"{place}: each whole line was read as an item. If the last word is a score, put a "
            "comma or a tab before it."
        )
    return items
