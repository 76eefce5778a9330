"""`fitted-value`: dispatch against learned marginal values, with no solver."""
