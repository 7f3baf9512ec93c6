"""Compile torchsort against the torch that this Python has."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import torch


def path_without_nvcc(scratch: Path) -> str:
    """torchsort builds for CUDA whenever it finds nvcc, and fails if torch is a CPU build."""
    folders = os.get_exec_path()
    for index, folder in enumerate(folders):
        if shutil.which("nvcc", path=folder):  # The compiler may be beside it, so link the rest.
            stand_in = scratch / str(index)
            stand_in.mkdir()
            for tool in Path(folder).resolve().iterdir():
                if tool.stem != "nvcc":
                    (stand_in / tool.name).symlink_to(tool)
            folders[index] = str(stand_in)
    return os.pathsep.join(folders)


def main() -> None:
    # An isolated build would fetch another torch, and a cached wheel may belong to one.
    options = ["--no-build-isolation", "--no-cache-dir", "--no-deps", "--force-reinstall"]
    command = [sys.executable, "-m", "pip", "install", *options, "torchsort==0.1.10"]
    with tempfile.TemporaryDirectory() as scratch:
        path = os.environ["PATH"] if torch.version.cuda else path_without_nvcc(Path(scratch))
        if subprocess.run(command, env={**os.environ, "PATH": path}, check=False).returncode:
            sys.exit("torchsort needs a C++ compiler. Without one: pip install . && rags train")


if __name__ == "__main__":
    main()
