"""`microgym train`. Only `run.py` and `folder.py` import without the `rl` extra."""
