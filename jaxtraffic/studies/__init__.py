"""A scenario file, run on a fitted road or corridor. `run_study` in study.py is the whole path:

1. notation.py turns miles and clock times into the solver's kilometres and minutes.
2. scenario_file.py reads the tables, with demand_file.py for counts and fitted_road.py for trucks.
3. `simulate` runs the scenario with and without its events, and summary.py reads off the figures.
4. variants.py runs it again for each draw of the fit, and for each start time of a closure.
"""
