"""`python -m hlik` is the `hlik` command."""

from hlik.cli import main

raise SystemExit(main())
