"""Scenario files, run on a fitted road or corridor, with ranges for their results."""
