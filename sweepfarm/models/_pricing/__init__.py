"""From formulas and characteristic functions to prices, volatilities and Greeks."""
