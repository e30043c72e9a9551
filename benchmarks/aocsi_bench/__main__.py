"""`python -m aocsi_bench` is the `aocsi` command."""

from aocsi_bench.cli import main

main()
