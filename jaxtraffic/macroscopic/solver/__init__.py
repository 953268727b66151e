"""The road solver: a table of the diagram, the conditions on each cell, and one step."""
