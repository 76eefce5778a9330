"""Search a policy's parameters on validation days."""
