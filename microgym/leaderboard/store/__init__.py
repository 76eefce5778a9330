"""Stored results: their records, the journal file, and the checks that keep unlike ones apart."""
