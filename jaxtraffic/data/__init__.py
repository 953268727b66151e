"""Detector data, from a file's bytes to `Observations`.

`read.py` runs the whole path, and is the place to start. `formats.py` recognises each file. A table
then passes through three stages:

1. `cells/`: bytes become a grid of cells under a header.
2. `quantities/`: each column gets a role and a unit, and each row a time, a station and a lane.
3. `cleaning/`: faulty rows are marked, classes, intervals and lanes are pooled, files are merged,
   and the result is checked.

`agencies.py`, `sumo.py` and `mndot/` add what particular formats leave unsaid. Between the stages,
the rows travel as `Samples`. No stage merges rows on a guess: see `quantities/identity.py`.
"""
