"""Each paper's experiments, rerun on its system. A paper's module has `FILES` and `run`."""

PAPERS = {
    "du": "du",
    "xu": "xu.findings",
    "lei": "lei.findings",
    "fan": "fan",
    "wang": "wang.findings",
}
