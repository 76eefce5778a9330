"""The simulator and its Gymnasium interfaces."""
