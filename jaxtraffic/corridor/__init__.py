"""Measured days of a row of stations, replayed on a road that is fitted to them.

The first and last stations are the road solver's boundary conditions, and the road's parameters
are fitted to the stations between them. Start at `replay.py`, which calls the rest in this order:

    measurements   the rows, on a grid of intervals by stations
    fitting        the stages of a fit, and the values that it starts from
    diagnostics    faulty stations, heads of queues, incidents and the wave speed
    geometry       cells, sections and junctions
    boundaries     what enters and leaves at the ends and on the ramps
    solver         the road solver, with those boundary conditions
    optimisation   the loss, the priors and the gradient steps
    scores         errors at the inner stations, beside interpolation
    result         the fitted `Corridor`, and its what-if scenarios
    saving         corridor.json
"""
