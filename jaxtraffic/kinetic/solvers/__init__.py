"""The equilibrium solvers. They take numbers, and never call a user's function.

`cuts` has the equations and their closed form, `newton` solves them with braking, and
`steady_state` solves any rates and games. `layouts` and `elimination` hold the unknowns and solve
the linear systems, `implicit` gives the derivatives, and `batching` splits a large batch.
"""
