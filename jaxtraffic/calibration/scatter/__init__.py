"""The second stage of a fit: the scatter about the mean, and the predictions of both."""
