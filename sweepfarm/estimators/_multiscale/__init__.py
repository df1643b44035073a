"""One to three volatility factors, with Student's t shocks."""
