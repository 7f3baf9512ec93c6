"""`python -m rags_torch` is the `rags` command."""

from rags_torch.cli import main

raise SystemExit(main())
