"""Set up .venv beside this file, then run the demo or the tests in it.

python3 bootstrap.py demo [options of `microgym demo`]
python3 bootstrap.py test [options of pytest]
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
TORCH = "torch==2.13.0"
# Task: the extras it needs, and the module to run with its arguments.
TASKS = {
    "demo": ("rl", ["microgym", "demo"]),
    "test": ("rl,marl,cluster,tune,dev", ["pytest", "-n", "2"]),
}


def succeeds(*command: object) -> bool:
    # Without bytecode, each worker process takes three times as long to start.
    variables = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    return subprocess.call([str(part) for part in command], cwd=ROOT, env=variables) == 0


def install(extras: str) -> None:
    project = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    marker = VENV / f"installed-{extras}-{project[:12]}"
    if marker.exists():
        return
    print(f"Installing microgym[{extras}] into {VENV}", flush=True)
    has_pip = PYTHON.exists() and PYTHON.with_name(PYTHON.name.replace("python", "pip")).exists()
    if not has_pip and not succeeds(sys.executable, "-m", "venv", VENV):
        sys.exit("Could not make a virtual environment. On Debian or Ubuntu, install python3-venv.")
    # torch goes first and pinned: pip keeps a CPU build of it, and no other package picks one.
    for requirements in ([TORCH], ["--editable", f".[{extras}]"]):
        if not succeeds(PYTHON, "-m", "pip", "install", *requirements):
            sys.exit("Installing failed; pip's message is above. Run this command again to retry.")
    marker.touch()


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 - this script runs before pip can check
        sys.exit("microgym needs Python 3.11 or newer.")
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    extras, command = TASKS[sys.argv[1]]
    install(extras)
    sys.exit(0 if succeeds(PYTHON, "-m", *command, *sys.argv[2:]) else 1)


if __name__ == "__main__":
    main()
