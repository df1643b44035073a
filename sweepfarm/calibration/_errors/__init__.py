"""Standard errors of a fit to quotes whose errors are correlated within an expiry."""
