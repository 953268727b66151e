"""The kinetic model. Pure JAX: nothing here knows of files, pandas or plots.

Read it in this order:

- The model: `model` holds the parameters and `parameters` checks them. `laws` gives the chances P
  and Q, and `games` and `tables` the outcome of each meeting. `vectorising` makes those compile.
- The operator: `interactions` evaluates all of those at one occupancy, `collision` makes df/dt of
  them, and `relaxation` integrates it in time.
- Equilibria: `equilibrium`, `diagram` and `capacity` all go through `mixtures`, which picks one of
  the `solvers`.
- The equation in space: `evolution` integrates it, and `stability` linearises it.
- Tools: `training` for Optax, `sharding` for many devices, and `checks` for input.
"""
