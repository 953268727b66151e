"""The first stage of a fit: the mean speed, by least squares."""
