"""What was measured along a corridor, and what is wrong with it."""
