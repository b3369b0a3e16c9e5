import pytest

from ldmingest.level2.places import find_place


@pytest.mark.parametrize(
    ("text", "name", "radar"),
    [
        ("39.7,-105.0", "39.70 N 105.00 W", "KFTG"),
        ("39.7N 105W", "39.70 N 105.00 W", "KFTG"),
        ("(39.7\N{DEGREE SIGN}, \N{MINUS SIGN}105\N{DEGREE SIGN})", "39.70 N 105.00 W", "KFTG"),
        ("39.7 255", "39.70 N 105.00 W", "KFTG"),
        ("KMSP", "Minneapolis, Minnesota", "KMPX"),
        ("ord", "Chicago, Illinois", "KLOT"),
        ("ktlx", "the radar KTLX", "KTLX"),
        ("Norman, OK", "Norman, OK", "KTLX"),
        ("moore oklahoma", "Moore, OK", "KTLX"),
        ("St. Louis, MO, USA", "Saint Louis, MO", "KLSX"),
        ("Charleston, West Virginia", "Charleston, WV", "KRLX"),
        ("Tuscaloosa", "Tuscaloosa, AL", "KBMX"),
        ("TLX", "the radar KTLX", "KTLX"),
        ("Washington D.C.", "Washington, DC", "KLWX"),
        ("Norman, OK 73019", "Norman, OK", "KTLX"),
        ("64801", "Joplin, MO", "KSGF"),
    ],
)
def test_a_place_is_understood(text, name, radar):
    place = find_place(text)
    assert name in place.name
    assert next(station.site for station in place.nearest_stations() if station.is_operational) == radar


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("-105.0,39.7", "latitude first"),
        ("Springfield", "add the state"),
        ("Normen, OK", 'did you mean "Norman, OK"'),
        ("00000", "no ZIP code"),
        ("", "give a town"),
        ("Paris, France", "give a town"),
    ],
)
def test_what_is_no_place_is_refused_with_the_cure(text, words):
    with pytest.raises(ValueError, match=words):
        find_place(text)
