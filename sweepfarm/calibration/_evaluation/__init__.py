"""How good a fit is: bootstraps, comparisons and later days."""
