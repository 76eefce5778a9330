"""The upper level as a task: an agent plans each day, and a lower policy runs it."""
