"""The record of an episode: its table of steps, its metrics and its plots."""
