"""Transfer as a task: observations and actions with the same columns on every site."""
