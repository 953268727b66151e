"""First stage, bytes to cells: files are unpacked, decoded and split into a grid of text."""
