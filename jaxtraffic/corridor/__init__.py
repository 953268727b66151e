"""Measured days of a row of stations, replayed on a road that is fitted to them.

The first and last stations drive the road solver, and the road is fitted to those between them.
`replay.py` is the whole path, and docs/development.md follows it through the other files.
"""
