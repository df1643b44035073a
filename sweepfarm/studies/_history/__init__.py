"""Studies of price histories."""
