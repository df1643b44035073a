"""A study's code: recognising it, and getting the same code to every worker."""
