"""The mixture of lognormals: atoms in convex order, each blurred by a small lognormal."""
