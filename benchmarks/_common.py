"""What the benchmarks share: the data folder, timers and tables."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("RAGS_DATA", ROOT.parent / "shared" / "data"))


def race(*contenders: Callable[[], object], rounds: int = 7, calls: int = 1) -> list[float]:
    """Median seconds per call of each contender. They take turns, after one call to warm up."""
    times: list[list[float]] = [[] for _ in contenders]
    for contender in contenders:
        contender()
    for _ in range(rounds):
        for contender, own in zip(contenders, times, strict=True):
            start = time.perf_counter()
            for _ in range(calls):
                contender()
            own.append((time.perf_counter() - start) / calls)
    return [statistics.median(own) for own in times]


# A child's peak memory starts at its parent's size, so a small process stands in between.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def python(*arguments: object) -> tuple[float, float]:
    """Run Python in a new process, and return its seconds and its peak memory in MB."""
    command = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, peak = map(float, done.stdout.split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def table(name: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table between the marks by which `run.py` finds its place in the docs."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in [header, *rows]]
    lines.insert(1, "|" + "---|" * len(header))
    print(f"<!-- {name} -->", *lines, f"<!-- /{name} -->", sep="\n", flush=True)
