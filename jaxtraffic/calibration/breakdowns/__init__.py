"""What the time series says: when the road breaks down, and what its queues discharge."""
