"""Paths of every model, and Monte Carlo prices from them."""
