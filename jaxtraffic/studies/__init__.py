"""A scenario file, run on a fitted road or corridor. `run_study` in study.py is the whole path:

1. scenario_keys.py checks the tables, and notation.py turns miles and clock times into our units.
2. scenario_file.py builds the scenario, with demand_file.py for counts and fitted_road.py for the
   trucks and the capacity.
3. `simulate` runs it with and without its events, and summary.py reads off the figures.
4. variants.py repeats that for each draw of the fit, and for each start time of a closure.
"""
