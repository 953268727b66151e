"""Fitting a model to one road's rows, with intervals, scores and warnings.

Start at `fit.py`, which calls each step in order, and `objective.py`, which a fit minimises.
docs/development.md walks through the rest.
"""
