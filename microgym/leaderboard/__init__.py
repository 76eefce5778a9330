"""Scores and ranked tables."""
