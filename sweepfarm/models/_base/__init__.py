"""The interfaces that a model implements."""
