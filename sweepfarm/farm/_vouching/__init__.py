"""Checking that stored cells are this study's, and that the study draws from `rng`."""
