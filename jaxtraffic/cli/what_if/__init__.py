"""What `simulate` does between reading its arguments and writing its files."""
