"""Pictures, sentences and HTML pages for a fit, a replay and a study. Nothing here fits or solves.

A report is a list of `blocks`, built once from a result and rendered for the terminal or as a page.
`style` is the look that all pictures share.
"""
