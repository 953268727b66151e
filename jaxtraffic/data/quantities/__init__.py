"""Second stage, cells to quantities: columns get their meanings, units, times and lanes."""
