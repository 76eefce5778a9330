"""`python -m microgym`."""

from microgym.cli import main

main()
