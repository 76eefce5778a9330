"""The compiled step of `fitted-value`, and the targets that are made from its steps."""
