"""Panels of forecasts, races between models, and their tests."""
