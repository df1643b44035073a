"""Daily variance measured from intraday prices or ranges, and the HAR model of it."""
