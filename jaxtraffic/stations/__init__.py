"""A fit for each of many stations, on an executor."""
