"""The road solver, in the order in which `simulate` uses it.

tabulation.py solves the model once, for a table. conditions.py lays a scenario on the cells.
scheme.py takes one time step. frames.py repeats it and keeps the totals. travel.py then follows
vehicles through the result. A corridor's replay drives scheme.py directly, and hands its day to
`simulate` as a recording.py.
"""
