"""The models whose variance is a square-root process: Heston's, and those built on it."""
