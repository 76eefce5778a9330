"""`microgym train`. Only `run.py` may be imported without the `rl` extra."""
