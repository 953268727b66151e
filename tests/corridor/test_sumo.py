"""A corridor that our own solver did not make.

experiments/sumo/corridor.py simulated the rows in SUMO, and prints the truth that is used here.
"""

from pathlib import Path

import pandas as pd
import pytest

import jaxtraffic as jt

DISCHARGE, ADDED_DELAY = 5382, 105.4
DEMAND_FACTORS = (1.085, 1.104, 1.098, 1.115)


def test_bottleneck_discharge_and_the_delay_of_more_traffic_are_recovered():
    rows = pd.read_csv(Path(__file__).parent / "fixtures/sumo_corridor.csv", parse_dates=["time"])
    corridor = jt.replay(rows).corridor
    (head,) = corridor.junctions.query("queue_head_hours > 0").itertuples()
    assert (head.after, head.before) == ("S4", "S5")
    assert head.discharge_veh_h == pytest.approx(DISCHARGE, rel=0.05)

    added = 0
    for (_, day), factor in zip(rows.groupby(rows["time"].dt.day), DEMAND_FACTORS, strict=True):
        road = jt.replay(day, corridor=corridor).corridor
        usual, more = (
            jt.simulate(road.model, road.scenario(demand_factor=x)) for x in (1.0, factor)
        )
        added += (more.delay - usual.delay).sum() / len(DEMAND_FACTORS)
    assert added == pytest.approx(ADDED_DELAY, rel=0.3)
