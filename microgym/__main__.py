"""Run the command line as `python -m microgym`."""

from microgym.cli import main

main()
