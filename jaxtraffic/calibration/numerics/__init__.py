"""The tools that both stages of a fit share."""
