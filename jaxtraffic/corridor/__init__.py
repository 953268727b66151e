"""Measured days of a row of stations, replayed on a road that is fitted to them."""
