"""A corridor that our own solver did not make.

experiments/sumo/corridor.py simulated the rows in SUMO, and prints the truth that is used here.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt

DISCHARGE, ADDED_DELAYS = 5382, (77.3, 147.9, 95.3, 101.2)
DEMAND_FACTORS = (1.085, 1.104, 1.098, 1.115)


@pytest.fixture(scope="module")
def rows():
    return pd.read_csv(Path(__file__).parent / "fixtures/sumo_corridor.csv", parse_dates=["time"])


@pytest.fixture(scope="module")
def corridor(rows):
    return jt.replay(rows).corridor


@pytest.fixture(scope="module")
def added_delays(rows, corridor):
    """What each morning's further traffic costs, in veh h."""
    added = []
    for (_, day), factor in zip(rows.groupby(rows["time"].dt.day), DEMAND_FACTORS, strict=True):
        road = jt.replay(day, corridor=corridor).corridor
        usual, more = (
            jt.simulate(road.model, road.scenario(demand_factor=x)) for x in (1.0, factor)
        )
        added.append((more.delay - usual.delay).sum())
    return np.array(added)


def test_the_bottleneck_and_its_discharge_are_recovered(corridor):
    (head,) = corridor.junctions.query("queue_head_hours > 0").itertuples()
    assert (head.after, head.before) == ("S4", "S5")
    assert head.discharge_veh_h == pytest.approx(DISCHARGE, rel=0.05)


def test_more_traffic_costs_most_on_the_morning_that_it_does_in_sumo(added_delays):
    assert added_delays.argmax() == np.argmax(ADDED_DELAYS)


def test_the_delay_of_more_traffic_is_no_further_out_than_the_docs_say(added_delays):
    """It is 30% too high, from a discharge that is 1.2% too low."""
    assert added_delays.mean() == pytest.approx(np.mean(ADDED_DELAYS), rel=0.35)
