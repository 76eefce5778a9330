"""Build the simulator's tables from a scenario, and run episodes on them."""
