import csv

import pytest

from ldmingest.level2.stations import STATIONS, StationKind, is_known_site, suggest_site


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("KTXL", "KTLX"),
        ("tlx", "KTLX"),
        ("ktlx", "KTLX"),
        ("txl", "KTLX"),
        ("KTLXX", "KTLX"),
        ("Oklahoma City", "KTLX"),
        ("KJUA", "TJUA"),
        ("KFW5", "KFWS"),
        ("chicago", "KLOT"),
    ],
)
def test_a_slip_is_traced_to_its_radar(typed, meant):
    assert suggest_site(typed).site == meant


@pytest.mark.parametrize("typed", ["KTLX", "FOP1", "SIM1", "ZZZZ", "", "K"])
def test_no_suggestion_for_a_known_site_or_a_far_one(typed):
    assert suggest_site(typed) is None


def test_a_station_has_a_place():
    assert STATIONS["KTLX"].place == "Oklahoma City, OK"
    assert STATIONS["TJUA"].kind is StationKind.WEATHER
    assert is_known_site("NOP4") and not is_known_site("KTXL")


def test_positions_agree_with_ncei(reference):
    with (reference / "data/stations.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 210
    for row in rows:
        station = STATIONS[row["site"]]
        position = float(row["latitude"]), float(row["longitude"])
        assert (station.latitude, station.longitude) == pytest.approx(position, abs=0.001)
        assert station.kind == row["kind"]
