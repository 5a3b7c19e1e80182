"""`python -m ftcore` is the `ftcore` command."""

from ftcore.cli import main

main()
