"""Soft ranks and the loss against plain torchsort, forward plus backward."""

import itertools
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable

import torch
import torchsort
from _common import DATA, race, table
from torch import Tensor

import rags_torch as rags
from rags_torch import functional as F

SHAPES = [(1024, 40), (256, 128), (256, 1000), (16, 10_000)]
FIRST_CALL = """
import time, torch
from rags_torch import functional as F
start = time.perf_counter()
F.soft_rank(torch.randn(4, 9, requires_grad=True), backend="native").sum().backward()
print(time.perf_counter() - start)
"""


def step(ranker: Callable[[Tensor], Tensor], shape: tuple[int, int]) -> Callable[[], object]:
    """Scores change from call to call, as in training, so the CPU cannot memorise branches."""
    scores = itertools.cycle([torch.randn(shape, requires_grad=True) for _ in range(10)])
    upstream = torch.randn(shape)
    return lambda: torch.autograd.grad(ranker(x := next(scores)), x, upstream)


def compare(shape: tuple[int, int], strength: float) -> list[float]:
    mask = torch.arange(shape[1]) < torch.randint(shape[1] // 2, shape[1] + 1, (shape[0], 1))
    return race(
        step(lambda x: torchsort.soft_rank(x, regularization_strength=strength), shape),
        step(lambda x: F.soft_rank(x, strength=strength, backend="native"), shape),
        step(lambda x: F.soft_rank(x, mask, strength=strength, backend="torchsort"), shape),
        rounds=21,
        calls=10,
    )


def ranks() -> None:
    rows = []
    for label in ("1", "2/n"):
        times = [compare(shape, 1.0 if label == "1" else 2 / shape[1]) for shape in SHAPES]
        for (lists, items), (plain, native, masked) in zip(SHAPES, times, strict=True):
            speeds = f"{plain * 1e3:.1f} ms", f"{plain / native:.1f}×", f"{masked / plain:.2f}×"
            rows.append([f"{lists} × {items:,}", label, *speeds])
        mean = statistics.geometric_mean(plain / native for plain, native, _ in times)
        rows.append(["geometric mean", label, "", f"**{mean:.1f}×**", ""])
    header = ["lists × items", "strength", "torchsort", "native: speed", "masked torchsort: cost"]
    table("soft-rank", header, rows)


def loss() -> None:
    lists = rags.read(DATA / "MQ2007-agg")
    batches = [(torch.randn(y.shape), y.float(), mask) for _, y, mask in lists.batches(256)]

    def loop() -> None:
        for scores, labels, mask in batches:
            x, losses = scores.clone().requires_grad_(), []
            for row, target, count in zip(x, labels, mask.sum(-1).tolist(), strict=True):
                a = torchsort.soft_rank(row[None, :count])
                b = torchsort.soft_rank(target[None, :count], regularization_strength=1e-3)
                losses.append(1 - torch.cosine_similarity(a - a.mean(), b - b.mean()))
            torch.cat(losses).mean().backward()

    def ours(backend: str) -> Callable[[], object]:
        criterion = rags.SpearmanLoss(backend=backend)
        return lambda: [
            criterion(x.clone().requires_grad_(), y, m).backward() for x, y, m in batches
        ]

    plain, through, native = race(loop, ours("torchsort"), ours("native"))
    rows = [["a loop over queries with torchsort", f"{plain * 1e3:.0f} ms", "1×"]]
    for name, seconds in (("torchsort", through), ("native", native)):
        rows.append(
            [f"`SpearmanLoss`, {name}", f"{seconds * 1e3:.0f} ms", f"{plain / seconds:.0f}×"]
        )
    table("loss", ["one pass over MQ2007-agg in batches of 256", "time", "speed"], rows)


def first_call() -> None:
    command, pairs = [sys.executable, "-c", FIRST_CALL], []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            env = {**os.environ, "NUMBA_CACHE_DIR": cache}
            pairs.append([float(subprocess.check_output(command, env=env)) for _ in range(2)])
    cold, warm = map(statistics.median, zip(*pairs, strict=True))
    rows = [["ever, which compiles", f"{cold:.1f} s"], ["of a later process", f"{warm:.1f} s"]]
    table("first-call", ["first call", "time"], rows)


if __name__ == "__main__":
    torch.manual_seed(0)
    ranks()
    loss()
    first_call()
