"""Studies of option quotes."""
