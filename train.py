"""The same as `rags train`."""

import sys

from rags_torch.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
