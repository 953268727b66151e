"""Replaying a corridor: a road between two stations, fitted to those between them."""
