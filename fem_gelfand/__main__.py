"""`python -m fem_gelfand` is the command `fem-gelfand`."""

from fem_gelfand.cli import program

raise SystemExit(program())
