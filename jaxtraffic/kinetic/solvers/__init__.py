"""The equilibrium solvers. They take numbers, and never call a user's function."""
