"""Surfaces made of one formula for each expiry: SVI and SABR."""
