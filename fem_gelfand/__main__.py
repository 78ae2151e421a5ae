"""`python -m fem_gelfand` is the command `fem-gelfand`."""

from fem_gelfand.cli import main

raise SystemExit(main())
