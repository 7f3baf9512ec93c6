"""Progress bars, for commands that run on a terminal."""

import sys
from collections.abc import Iterable
from contextvars import ContextVar
from typing import TypeVar

_T = TypeVar("_T")
wanted = ContextVar("wanted", default=False)


def progress(steps: Iterable[_T], doing: str, total: int | None = None) -> Iterable[_T]:
    """Show a bar on standard error once the steps have taken half a second."""
    if not (wanted.get() and sys.stderr.isatty()):
        return steps
    from tqdm import tqdm

    return tqdm(steps, desc=doing, total=total, delay=0.5, leave=False, unit="")
