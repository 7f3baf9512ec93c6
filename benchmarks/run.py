"""Run the benchmarks one at a time, print their tables and put them into the docs.

Usage: python benchmarks/run.py [NAME ...]
"""

import re
import subprocess
import sys

from _common import DATA, ROOT

from rags_torch._files import write_text

BLOCK = re.compile(r"<!-- (\S+) -->\n.*?<!-- /\1 -->", re.DOTALL)
SCRIPTS = {p.stem: p for p in sorted((ROOT / "benchmarks").glob("[a-z]*.py")) if p.stem != "run"}


def publish(output: str) -> None:
    tables = {match[1]: match[0] for match in BLOCK.finditer(output)}
    for page in (ROOT / "README.md", ROOT / "docs" / "results.md"):
        write_text(page, BLOCK.sub(lambda old: tables.get(old[1], old[0]), page.read_text("utf-8")))


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit(f"{DATA} is missing. Set RAGS_DATA to the folder that docs/results.md describes.")
    if unknown := set(sys.argv[1:]) - set(SCRIPTS):
        sys.exit(f"expected names among {', '.join(SCRIPTS)}, but got {', '.join(unknown)}")
    for name in sys.argv[1:] or SCRIPTS:
        print(f"Running {name}", file=sys.stderr, flush=True)
        output = subprocess.check_output([sys.executable, SCRIPTS[name]], encoding="utf-8")
        print(output, flush=True)
        publish(output)
