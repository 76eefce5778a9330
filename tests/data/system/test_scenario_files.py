"""Scenario files: every fault at once, each with its device and field."""

import re

import pytest
from helpers import EXAMPLE, battery, edit, generator, make, site

import microgym
from microgym import InputError
from microgym.data.shipped import FOLDER, SHIPPED


def test_one_message_names_every_fault(workshop):
    edit(workshop, "capacity_kwh = 100", "capacity_kWh = 100")
    edit(workshop, "initial_soc = 0.5", "initial_soc = 0.95")
    edit(workshop, "max_kw = 30", "max_kw = -30")
    edit(workshop, 'series = "sun"', 'series = "son"')
    edit(workshop, 'at = "site"', 'at = "cite"')
    edit(workshop, "Demand [kW]", "Demnd [kW]")
    with pytest.raises(InputError) as caught:
        microgym.load_scenario(workshop)
    heading, *faults = str(caught.value).split("\n  - ")
    assert heading == f"{workshop} has 7 faults:"
    assert faults[:6] == [
        "microgrid 'site', battery 'pack': capacity_kwh: missing; add it",
        "microgrid 'site', battery 'pack': initial_soc: 0.95 must be at most max_soc, which is 0.9",
        "microgrid 'site', battery 'pack': capacity_kWh: unknown key; did you mean 'capacity_kwh'?",
        "microgrid 'site', generator 'diesel': max_kw: must be greater than 0; got -30",
        "microgrid 'site', renewable 'roof': series: no series is called 'son'; "
        "did you mean 'sun'?",
        "grid: at: no microgrid is called 'cite'; did you mean 'site'?",
    ]
    assert faults[6].startswith("series 'demand': ")
    assert faults[6].endswith("did you mean 'Demand [kW]'?")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "upgrade microgym"),
        ("format = 1", "", "format: missing; start the file with format = 1"),
        ("format = 1", 'format = 1\nfolder = "."', "folder: unknown key"),
        ('"UTC"', '"Berlin"', "timezone: unknown time zone 'Berlin'"),
        ("power_kw = 25", "power_kw = 2,5", "not valid TOML.*line 41"),
        ("power_kw = 25", 'power_kw = "25"', "'pack': power_kw: must be a valid number"),
        ("power_kw = 25", "power_kw = true", "'pack': power_kw: must be a valid number"),
        ("power_kw = 25", "power_kw = nan", "'pack': power_kw: must be"),
        ("min_soc = 0.1", "min_soc = 10", "min_soc: must be less than or equal to 1"),
        ("min_soc = 0.1", "min_soc = 0.6", "initial_soc: 0.5 must be at least min_soc"),
        ("surplus_value = 0.05", "surplus_value = 0.5", "at most deficit_cost"),
        ("max_kw = 30", "max_kw = 30\nmin_kw = 31", "'diesel': min_kw: 31 must be at most max_kw"),
        ('name = "diesel"', 'name = "pack"', "generator 'pack': name: 'pack' is taken"),
        ('name = "diesel"', 'name = "=1+1"', "name: use letters"),
        ('name = "diesel"', 'name = "grid"', "reserved"),
        ('name = "diesel"', "", "generator number 1: name: missing"),
        ("[[microgrid.battery]]", "[microgrid.battery]", r"\[\[microgrid.battery\]\]"),
        ("[grid]", "[[grid]]", "grid: must be one table"),
        ('buy = "price"', "buy = true", "grid: buy: must be a number or the name of a series"),
        ('buy = "price"', 'buy = "demand"', "also used as a load series"),
        ('column = "Sun [kW]"', "", "series 'sun': column is missing"),
        ('column = "Sun [kW]"', 'column = "a"\nrts = "b"', "exactly one of"),
        ('"workshop.csv"', '"shop.csv"', "3 faults(.|\n)*nothing matches"),
    ],
)
def test_a_fault_is_named(workshop, old, new, message):
    edit(workshop, old, new)
    with pytest.raises(InputError, match=message):
        make(workshop)


def test_links_must_join_known_microgrids_without_loops():
    scenario = site()
    scenario["microgrid"] += [{"name": "a"}, {"name": "b"}]
    pairs = (["site", "a"], ["a", "b"], ["b", "site"], ["a", "c"], ["a"])
    scenario["link"] = [{"between": pair, "limit_kw": 1} for pair in pairs]
    with pytest.raises(
        InputError, match=r"link number 5(.|\n)*link number 3.*loop(.|\n)*link number 4.*'c'"
    ):
        make(scenario)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_the_same(workshop, encoding):
    expected = microgym.load_scenario(workshop)
    workshop.write_text(workshop.read_text(), encoding, newline="\r\n")
    assert microgym.load_scenario(workshop) == expected


def test_paths_start_at_the_file_wherever_the_program_goes(tmp_path, monkeypatch):
    monkeypatch.chdir(EXAMPLE)
    scenario = microgym.load_scenario("workshop.toml")
    monkeypatch.chdir(tmp_path)
    assert make(scenario).unwrapped.dates == ["2024-06-01"]


def test_a_changed_copy_is_checked_again():
    scenario = microgym.load_scenario(site(battery=[battery()], generator=[generator()]))
    with pytest.raises(InputError, match="unserved_cost"):
        make(scenario.model_copy(update={"unserved_cost": -1}))


@pytest.mark.parametrize("name", SHIPPED)
def test_every_shipped_number_is_marked_as_the_papers_or_assumed(name):
    for line in (FOLDER / f"{name}.toml").read_text(encoding="utf-8").splitlines():
        if not line.startswith(" "):  # the rows of a list go by the mark on its first line
            code, _, mark = line.partition("#")
        if re.search(r"= \[*-?\d", line.partition("#")[0]) and not code.startswith("format"):
            assert any(
                word in mark
                for word in (
                    "Table",
                    "section",
                    "benchmark",
                    "hackathon",
                    "challenge",
                    "published",
                    "assumed",
                )
            ), line


def test_a_series_of_utility_size_is_pointed_out():
    scenario = site(grid={"import_kw": 5e6})
    scenario["series"]["load"] = {"rts": "load/1"}
    with pytest.warns(UserWarning, match="'hall' takes an RTS-GMLC series at its own size, 2,"):
        make(scenario)


def test_make_warns_of_what_check_finds_suspect():
    with pytest.warns(microgym.DataWarning, match="usual .* price is 120 EUR/kWh"):
        make(site(price=120))
    with pytest.warns(microgym.DataWarning, match="wrong by a factor of 1,000"):
        make(site(load=0.02, battery=[battery()]))


def test_a_forgotten_link_is_pointed_out():
    scenario = site()
    scenario["microgrid"].append({"name": "barn", "load": [{"name": "fan", "series": "load"}]})
    with pytest.warns(UserWarning, match="'barn' has load and no supply"):
        make(scenario)
