"""What each agency's tables leave unsaid, as a `Dialect` for the second stage."""
