"""`python -m postmarg`."""

from postmarg.cli import main

main(prog_name="postmarg")
