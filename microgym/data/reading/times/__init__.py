"""Find a table's time columns, and turn their cells into instants."""
