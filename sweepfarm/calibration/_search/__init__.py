"""Fitting a model's parameters by a numerical search."""
