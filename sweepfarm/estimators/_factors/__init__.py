"""Log volatility as a sum of factors: the filter, forecasts and checks that its fits share."""
