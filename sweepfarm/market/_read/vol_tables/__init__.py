"""Volatility matrices and smiles by delta, turned into the long table of a chain."""
