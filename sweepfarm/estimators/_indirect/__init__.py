"""Heston's model by indirect inference."""
