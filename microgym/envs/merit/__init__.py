"""A compiled merit order, which turns price-like actions into set-points."""
