"""Each kind of device in the simulator. `../hooks.py` says what a module here defines."""
