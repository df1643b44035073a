"""Finds the tables in a sheet, a text or a JSON document, and what is said around them."""
