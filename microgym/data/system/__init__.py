"""The static description of a system: the scenario schema, its checks and its layout."""
