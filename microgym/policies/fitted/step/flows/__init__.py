"""Clearing one step on feeders and DC networks."""
