"""From prices to returns, and their plain volatility."""
