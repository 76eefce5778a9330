"""Each paper's experiments, rerun on its system. A paper's module has `FILES` and `run`."""

PAPERS = ("du", "xu", "lei", "fan", "wang")
