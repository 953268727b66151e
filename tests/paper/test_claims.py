"""Each row of the table in docs/paper.md."""

from functools import cache

import pytest
from pytest import approx

import jaxtraffic as jt


@pytest.fixture(scope="module")
def measured(script):
    return cache(lambda claim: getattr(script("claims"), claim)())


def test_identical_populations_evolve_as_one_at_all_times(measured):
    assert measured("indifferentiability")["largest difference / density"] < 1e-9


def test_every_start_reaches_one_equilibrium_unless_nobody_is_stopped(measured):
    result = measured("any_start")
    assert result["its relative range"] < 1e-9
    assert result["flow with nobody stopped at first"] > 2 * result["flow from random starts"]


def test_only_the_well_balanced_form_keeps_its_mass(measured):
    result = measured("well_balanced")
    assert result["balanced, least share of the mass left"] == approx(1, abs=1e-11)
    assert result["unbalanced, greatest share of the mass left"] < 1e-6


def test_the_unbalanced_form_blows_up_from_too_much_mass(script):
    with pytest.raises(jt.SolveError, match="blew up"):
        script("figure_3").trajectories(0.7, mass_error=1e-12)


def test_the_transition_is_at_the_same_occupancy_for_every_mixture(measured):
    assert measured("critical_occupancy")["largest distance from 2^(-1/gamma)"] < 1e-12


def test_the_free_phase_formulas_hold(measured):
    assert measured("free_phase")["largest difference / density"] < 1e-12


def test_table_twos_mixtures_peak_at_one_occupancy_and_three_densities(measured):
    result = measured("peaks")
    for name, cars in [("mostly cars", 2 / 3), ("shared evenly", 1 / 2), ("mostly trucks", 1 / 3)]:
        assert result[f"Space {name}: s"] == approx(0.5, abs=1e-12)
        assert result[f"Space {name}: density"] == approx(500 * (cars / 4 + (1 - cars) / 12))


def test_the_highest_flow_is_that_of_cars_alone_at_the_transition(measured):
    result = measured("peaks")
    assert result["highest flow of any mixture"] == approx(100 * 250 / 2)
    for gamma in (1.0, 0.5):
        assert result[f"cars alone, gamma {gamma}: capacity"] == approx(25_000 / 2 ** (1 / gamma))


def test_the_peak_can_lie_on_either_side_of_the_transition(measured):
    result = measured("peaks")
    assert result["(6, 2) classes, a tenth trucks: s"] == approx(0.38, abs=0.005)
    assert result["cars alone, gamma 0.2: s"] > 8 * 2**-5
    assert result["cars alone, gamma 0.2: capacity"] > 1.3 * 25_000 * 2**-5


def test_the_capacity_drop_needs_three_classes_and_is_steep_but_continuous(measured):
    result = measured("capacity_drop")
    drops = {key.split(":")[0]: value for key, value in result.items() if key.endswith("0.51")}
    assert drops["n = 2"] == approx(0.02)  # No more than the triangle's slope.
    assert 0.1 < drops["n = 3"] < drops["n = 4"]
    assert drops["(4, 3)"] > 4 * drops["(3, 2)"]
    assert all(0 < value < 0.005 for key, value in result.items() if key.endswith("1e-8"))


@pytest.mark.parametrize("classes", ["(3, 2)", "(4, 3)"])
def test_congested_flow_scatters_more_than_free_flow(measured, classes):
    result = measured("scatter")
    assert result[f"{classes}: congested"] > 3 * result[f"{classes}: free"]


def test_speeds_scatter_free_flow_and_lengths_scatter_congested_flow(measured):
    result = measured("scatter")
    speeds, lengths = "Same length, different speeds", "Different lengths, same speeds"
    assert result[f"{lengths}: free"] < 1e-12 < 0.05 < result[f"{speeds}: free"]
    assert result[f"{lengths}: congested"] > 20 * result[f"{speeds}: congested"]


def test_equal_lattices_give_one_speed_for_each_occupancy(measured):
    assert measured("population_speeds")["same speeds: range at one s"] < 1e-11


def test_only_the_fast_are_held_up_in_free_flow_and_congestion_levels_both(measured):
    result = measured("population_speeds")
    assert result["same length: lowest free speed of the slow"] == 80
    assert result["same length: lowest free speed of the fast"] < 95
    assert result["same length: largest gap at s = 0.8"] < 0.01


def test_speed_depends_on_occupancy_alone_only_deep_in_congestion(measured):
    result = measured("population_speeds")
    assert result["Table 1: range at s = 0.8"] < 1 < 10 < result["Table 1: range at s = 0.6"]


def test_the_free_flow_slope_follows_the_top_speed(measured):
    assert measured("free_flow_slope")["130 against 100 km/h"] == approx(1.3)


def test_the_macroscopic_model_has_no_transition_and_scatters_in_both_phases(measured):
    sharpness, scatter = measured("sharpness"), measured("scatter")
    assert sharpness["macroscopic"] < 0.02 < 2 < sharpness["kinetic"]
    assert scatter["macroscopic: free"] > 1.4 * scatter["(3, 2): free"]
    assert scatter["macroscopic: congested"] < 1.5 * scatter["macroscopic: free"]
