"""Turn a file of any format into tables of text, and their cells into numbers with units."""
