"""Running any policy, and training learned ones."""
