"""A configuration that loops, or nests without end, is a mistake with a file and a line."""

import pytest

from ldmingest.config.ldmd import translate
from ldmingest.config.load import load
from ldmingest.config.tomlfile import read_toml
from ldmingest.errors import ConfigError

DEEP = 2000
NESTED = {
    "lists": "sites = " + "[" * DEEP + "]" * DEEP,
    "inline tables": "sites = " + "{a = " * DEEP + "1" + "}" * DEEP,
    "dotted key": "sites" + ".a" * DEEP + " = 1",
    "quoted key": "sites" + '."]"' * DEEP + " = 1",
    "table": "[sites" + ".a" * DEEP + "]",
    "array of tables": "[[sites" + " . a" * DEEP + "]]",
    "after texts": "sites = ['''a'''', \"\\\"#\", " + "[" * DEEP + "]" * DEEP + "]",
}


@pytest.mark.parametrize("kind", NESTED)
def test_deep_toml(tmp_path, kind):
    (tmp_path / "c.toml").write_text(f"# first\n{NESTED[kind]}\n")
    with pytest.raises(ConfigError, match=r"c\.toml:2: lists, tables or dotted keys are nested over 12 deep$"):
        load(tmp_path / "c.toml", {})


def test_the_deepest_toml_that_is_parsed_can_be_shown_in_a_message(tmp_path):
    key = "a" + ".a" * 12
    (tmp_path / "c.toml").write_text(f"[sites{'.a' * 12}]\n{key} = " + f"{{{key} = " * 12 + "1" + "}" * 12)
    with pytest.raises(ConfigError, match=r"c\.toml:1: sites: .* must be a list"):
        load(tmp_path / "c.toml", {})


@pytest.mark.parametrize("quote", ["'", '"', "'''\n", '"""\n'])
def test_texts_and_comments_do_not_nest(tmp_path, quote):
    marks = "[{." * 50
    (tmp_path / "c.toml").write_text(f"a = {quote}{marks}{quote.strip()} # {marks}\nb = [{'1.5, ' * 50}]")
    assert read_toml(tmp_path / "c.toml")[0] == {"a": marks, "b": [1.5] * 50}


def test_a_number_without_end(tmp_path):
    (tmp_path / "c.toml").write_text(f"a = 1\nb = {'9' * 5000}\n")
    with pytest.raises(ConfigError, match=r"c\.toml:2: a number has far too many digits"):
        read_toml(tmp_path / "c.toml")


@pytest.mark.parametrize(
    ("name", "cause"), [("loop", "symbolic links"), ("loop/more", "symbolic links"), ("a" * 300, "too long")]
)
def test_an_include_that_leads_nowhere(tmp_path, name, cause):
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "ldmd.conf").write_text(f"\nINCLUDE {name}\n")
    with pytest.raises(ConfigError, match=rf"ldmd\.conf:2: INCLUDE: .* cannot be read: .*{cause}"):
        translate(tmp_path / "ldmd.conf")


@pytest.mark.parametrize(
    ("files", "times", "cause"), [(1100, 1, "nested over 50 deep"), (14, 2, "included over 10,000 times")]
)
def test_a_chain_of_includes(tmp_path, files, times, cause):
    for number in range(files):
        (tmp_path / f"{number}.conf").write_text(f"INCLUDE {number + 1}.conf\n" * times)
    (tmp_path / f"{files}.conf").write_text("")
    with pytest.raises(ConfigError, match=rf"\.conf:[12]: INCLUDE: files are {cause}"):
        translate(tmp_path / "0.conf")


def test_a_registry_that_loops(tmp_path):
    (tmp_path / "ldmd.conf").write_text("")
    (tmp_path / "registry.xml").symlink_to("registry.xml")
    with pytest.raises(ConfigError, match=r"registry\.xml: cannot be read: .*symbolic links"):
        translate(tmp_path / "ldmd.conf")


def test_a_registry_with_a_chain_of_entities(tmp_path):
    (tmp_path / "ldmd.conf").write_text("")
    chain = "".join(f'<!ENTITY e{n + 1} "&e{n};">' for n in range(200))
    (tmp_path / "registry.xml").write_text(f'<!DOCTYPE r [\n<!ENTITY e0 "a">{chain}]><r>&e200;</r>')
    with pytest.raises(ConfigError, match=r"registry\.xml:2: .* over 100 entities"):
        translate(tmp_path / "ldmd.conf")


@pytest.mark.parametrize(
    "line", ['data_dir = "loop"', 'data_dir = "loop/a"', 'state_dir = "loop"', 'data_dir = "data"']
)
def test_a_folder_that_loops(tmp_path, line):
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "data").mkdir()
    (tmp_path / "data/.ldmingest").symlink_to(".ldmingest")
    (tmp_path / "c.toml").write_text(f"\n{line}\n")
    with pytest.raises(ConfigError, match=r"c\.toml:2: (data|state)_dir: .* link that loops"):
        load(tmp_path / "c.toml", {})


def test_a_deep_pattern(tmp_path):
    (tmp_path / "c.toml").write_text(f'[pqact]\nfile = "a"\npattern = "{"(" * DEEP}a{")" * DEEP}"')
    with pytest.raises(ConfigError, match=r"c\.toml:3: .* over 1,000 groups and repeats"):
        load(tmp_path / "c.toml", {})
