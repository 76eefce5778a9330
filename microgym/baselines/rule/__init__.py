"""The `rule` policy: a merit order that needs no solver."""
