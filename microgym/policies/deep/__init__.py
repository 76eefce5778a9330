"""The deep RL learners of `microgym train`. They need torch."""
