"""Detector data, from a file's bytes to `Observations`.

A row passes through `cells`, `quantities` and `cleaning`, in that order. `agencies` and `mndot`
add what particular formats leave unsaid, `formats` picks among them, and `read` runs the whole.
"""
