"""Work out which episodes a request needs, and run one of them."""
