"""`rags fit` on 1 and on 10 million rows of 25 experts, as whole processes."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from _common import python, table

EXPERTS, ITEMS, ROWS_PER_PART = 25, 50, 500_000


def part(number: int) -> pl.DataFrame:
    random = np.random.default_rng(number)
    worth = random.normal(size=(ROWS_PER_PART // ITEMS, ITEMS, 1))
    noisy = worth + random.normal(size=(*worth.shape[:2], EXPERTS)) * np.linspace(1, 4, EXPERTS)
    positions = ((-noisy).argsort(1).argsort(1) + 1).reshape(-1, EXPERTS)
    rows = np.arange(ROWS_PER_PART) + number * ROWS_PER_PART
    frame = pl.DataFrame(positions, [f"rank{j + 1}" for j in range(EXPERTS)])
    frame = frame.select(pl.when(pl.all() <= 30).then(pl.all()))
    return frame.with_columns(
        query=rows // ITEMS, item=rows % ITEMS, label=np.digitize(worth.ravel(), [0.6, 1.4])
    )


def write_letor(source: pl.LazyFrame, path: Path) -> None:
    cells = [
        pl.format(f"{j}:{{}}", pl.col(f"rank{j}").cast(pl.String).fill_null("NULL"))
        for j in range(1, EXPERTS + 1)
    ]
    line = pl.concat_str("label", pl.format("qid:{}", "query"), *cells, separator=" ")
    source.select(line).sink_csv(path, include_header=False, quote_style="never")


def main(folder: Path) -> None:
    for number in range(20):
        part(number).write_parquet(folder / f"part{number:02d}.parquet")
    rows = []
    for name, path in (("LETOR", folder / "all.txt"), ("Parquet", folder / "all.parquet")):
        results = []
        for size in (1_000_000, 10_000_000):
            source = pl.scan_parquet(folder / "part*.parquet").head(size)
            write_letor(source, path) if name == "LETOR" else source.sink_parquet(path)
            results.append(python("-m", "rags_torch", "fit", path, "-o", folder / "model.json"))
        (t1, m1), (t10, m10) = results
        cells = f"{t1:.1f} s, {m1:,.0f} MB", f"{t10:.1f} s, {m10:,.0f} MB"
        rows.append([name, *cells, f"{t10 / t1:.1f}×", f"{m10 / m1:.2f}×"])
    table("scale", ["source", "1 million rows", "10 million rows", "time", "peak memory"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
