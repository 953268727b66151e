"""The road solver, in the order in which `simulate` uses it.

tabulation.py solves the model once, for a table. conditions.py lays a scenario on the cells.
scheme.py takes one time step, and rollout.py repeats it. frames.py observes the rollout, and
travel.py follows vehicles through the result. A corridor drives the same rollout by measurements.
"""
