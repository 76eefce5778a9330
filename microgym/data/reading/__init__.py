"""Read a time series from a file as people save it. `reader.py` puts the steps together."""
