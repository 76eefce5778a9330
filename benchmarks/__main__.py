"""Measure microgym's speed beside CartPole-v1. Run it with nothing else on the machine."""

import argparse
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

PARTS = ("steps", "decisions", "start", "scaling", "files", "methods", "admm", "stages", "jobs")
PARTS += ("training", "release")
ON_REQUEST = ("ingredients",)  # it measures learning, and takes half an hour


def main() -> None:
    parser = argparse.ArgumentParser("python benchmarks", description=__doc__)
    known = PARTS + ON_REQUEST
    words = f"any of {', '.join(known)}; by default all but the last"
    parser.add_argument("parts", nargs="*", help=words)
    parser.add_argument(
        "--python-microgrid",
        metavar="PYTHON",
        type=Path,
        help="the interpreter of an environment with python-microgrid, highspy and numpy<2",
    )
    arguments = parser.parse_args()
    if unknown := [part for part in arguments.parts if part not in known]:
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(known)}")
    if (other := arguments.python_microgrid) and not other.is_file():
        parser.error(f"{other} is no interpreter; give a path like ENVIRONMENT/bin/python")
    os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    os.environ["MICROGYM_CACHE"] = ""  # or only the first run would solve its bounds
    sys.stdout.reconfigure(line_buffering=True)
    for part in arguments.parts or PARTS:
        print(f"\n{part}")
        # A process each, so that none finds another's imports, caches or memory.
        command = [sys.executable, "-u", "-c", f"import {part}; {part}.main()"]
        subprocess.run(command, check=True, cwd=Path(__file__).parent)
    if other:
        print("\npython-microgrid")
        subprocess.run([other, Path(__file__).with_name("python_microgrid.py")], check=True)
        reference = import_module("reference")
        print(f"{reference.REFERENCE} made {reference.reference_speed():,.0f} steps a second")


main()
