"""Checks each guess about a chain against whatever else the file says."""
