"""`generalist`: fitted values with one network for each kind of device, for any site."""
