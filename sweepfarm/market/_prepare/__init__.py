"""Screens, forwards and calendars: from a table to the days that are fitted."""
