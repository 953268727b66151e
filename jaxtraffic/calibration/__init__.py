"""Fitting a model to one road's rows, with intervals, scores and warnings.

Start at `fit.py`, which calls each step in order. docs/development.md walks through them. Beside
that path, `compare.py` scores rival curves, `draws.py` and `posterior.py` serve `Fit`'s methods of
those names, and `saving.py` opens a saved model.
"""
