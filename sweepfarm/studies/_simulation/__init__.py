"""Studies of simulated prices, and their sensitivity."""
