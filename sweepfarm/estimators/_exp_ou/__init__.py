"""The exp-OU models, by each of their methods."""
