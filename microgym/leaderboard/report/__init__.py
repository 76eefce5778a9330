"""Scores, confidence intervals, tables and the web page, all made from stored results."""
