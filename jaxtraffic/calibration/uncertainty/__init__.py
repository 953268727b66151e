"""The last stage of a fit: the road's own figures, their intervals, and warnings."""
