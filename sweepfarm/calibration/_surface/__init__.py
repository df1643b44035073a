"""Surfaces of a day's option prices, and the static arbitrage in its quotes."""
