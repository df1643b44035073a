"""Resampling any fit, and the intervals that follow."""
