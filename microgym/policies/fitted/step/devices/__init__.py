"""A module for each kind of device that has a state to value, or a contract to call."""
