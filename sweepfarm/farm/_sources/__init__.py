"""Data that lies in many files, and what a store remembers of reading it."""
