"""Replace a file whole or not at all."""

import gzip
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, TypeAlias, cast
from uuid import uuid4

from rags_torch._errors import RagsError

PathLike: TypeAlias = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Refuse an output that cannot be written, before any long work is done for it."""
    path = Path(path)
    if path.is_dir():
        raise RagsError(f"{path}: expected the name of a file to write, but this is a folder.")
    if not path.parent.is_dir():
        raise RagsError(f"{path}: the folder {path.parent} does not exist. Create it first.")


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` once it is complete. A .gz name compresses it."""
    check_writable(path)
    direct = Path(path).exists() and not Path(path).is_file()  # A pipe or a device.
    target = Path(path) if direct else Path(path).resolve()
    draft = target if direct else target.with_name(f".{uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            zipped = str(path).lower().endswith(".gz")
            with gzip.GzipFile("", "wb", 6, file, 0) if zipped else nullcontext(file) as stream:
                yield cast("IO[bytes]", stream)
        if not direct:
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        raise RagsError(f"{path}: cannot be written ({error.strerror or error}).") from error
    finally:
        if not direct:
            draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())
