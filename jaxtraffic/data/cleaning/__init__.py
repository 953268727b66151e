"""Last stage, samples to observations: faults are marked, and rows joined and pooled."""
