"""The files in which fits are kept."""
