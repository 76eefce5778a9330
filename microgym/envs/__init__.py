"""The simulator and its Gymnasium face."""
