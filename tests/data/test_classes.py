"""Cars and trucks: their shares and speeds, however the source lays them out."""

import numpy as np
import pandas as pd
import pytest

from jaxtraffic.data.read import read

SPEEDS = ["car_speed_km_h", "truck_speed_km_h"]


def test_a_class_with_no_vehicle_has_no_speed_and_the_row_stays():
    rows = {"density_veh_km": 10, "speed_km_h": 100, "truck_share": [0.2, 0, 0, 0.1]}
    found = read(pd.DataFrame(rows | {SPEEDS[0]: 105, SPEEDS[1]: [80, np.nan, 80, -1]}))
    np.testing.assert_array_equal(found.table[SPEEDS], [[105, 80], *[[105, np.nan]] * 3])


@pytest.mark.parametrize("share_of", ["road", "flow"])
def test_class_speeds_are_pooled_harmonically_by_their_counts(share_of):
    counts, speeds = np.array([[20, 4], [10, 1], [15, 0]]), np.array([[120, 80], [60, 40], [90, 1]])
    amounts = counts / speeds if share_of == "road" else counts
    rows = pd.DataFrame(
        {
            "time": [0, 60, 120],
            "flow_veh_h": 60 * counts.sum(axis=1),
            "density_veh_km": 60 * (counts / speeds).sum(axis=1),
            "truck_share": amounts[:, 1] / amounts.sum(axis=1),
            "truck_share_of": share_of,
            **dict(zip(SPEEDS, speeds.T, strict=True)),
        }
    )
    expected = counts.sum(axis=0) / (counts / speeds).sum(axis=0)
    np.testing.assert_allclose(read(rows, aggregate=180).table[SPEEDS], [expected])
