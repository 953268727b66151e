"""Pictures, sentences and HTML pages for a fit, a replay and a study. Nothing here fits or solves.

Each has a page (`page`, `corridor_page`, `study_page`), which gathers its plots and its words.
`markup` and `style` are what they share.
"""
