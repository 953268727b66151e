"""Traffic as a fluid on one road: classical diagrams, scenarios, and the road solver.

A `Scenario` (scenario.py) holds a road, its demand, its events.py and its ramps.py. `simulate`
(road.py) closes it with any model that gives speeds, and hands it to solver/. All of it is pure
JAX, and knows nothing of files.
"""
