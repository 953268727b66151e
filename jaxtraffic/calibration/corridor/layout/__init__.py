"""A corridor on the solver: its cells, its ramps and what drives its ends."""
