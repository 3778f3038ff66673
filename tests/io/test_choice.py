"""Each fleet, survey and role takes its own cells of a table, and no other's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxassess as ja
from jaxassess.data.table import NOT_USED

CATCH = "year,1,2\n2001,10,20\n2002,11,21\n"
BASE = 'catch = "catch.csv"\nnatural_mortality = 0.2\n'
FLEETS = "natural_mortality = 0.2\n[fleets.trawl]\ncatch = 't.csv'\n[fleets.net]\ncatch = 't.csv'\n"
SPRING = BASE + "[surveys.spring]\nindex = 't.csv'\ntiming = 0.2\n"
AUTUMN = "[surveys.autumn]\nindex = 't.csv'\ntiming = 0.8\n"
TWO_ROLES = "catch = 't.csv'\nnatural_mortality = 0.2\nstock_weight = 't.csv'\n"


@pytest.fixture
def read(write):
    def run(toml, table="", **files):
        files = {f"{name}.csv": text for name, text in files.items()}
        return ja.read_stock(
            write({"stock.toml": toml, "catch.csv": CATCH, "t.csv": table} | files)
        )

    return run


@pytest.mark.parametrize(
    ("toml", "table", "message"),
    [
        (SPRING, "survey,year,age,n\nQ1,2001,1,5\nQ4,2002,1,6", "no rows for 'spring'.*'Q1', 'Q4'"),
        (SPRING, "fleet,year,1\n2,2001,5\n3,2002,6", "no rows for 'spring'"),
        (SPRING + AUTUMN, "survey,year,1\nautumn,2001,5", "no rows for 'spring'"),
        (FLEETS, "fleet,year,age,n\ntrawl,2001,1,5", "no rows for 'net'"),
        (FLEETS, "gear,year,1,2\nTrawl,2001,5,6", "no rows for 'net'"),
        (FLEETS, "year,age,trawl\n2001,1,5", "no column for 'net'"),
        (FLEETS, "year,age,n\n2001,1,5", "column 'n' would be both the catch of trawl and"),
        (FLEETS, CATCH, "given as both the catch of trawl and the catch of net"),
        (FLEETS, "fleet,year,1\ntrawl,2001,5\n,2002,6\ntrawl,2003,6", "line 3: the fleet is empty"),
        (TWO_ROLES, "year,age,catch\n2001,1,5", "column 'catch' would be both.*stock weight"),
        (TWO_ROLES, CATCH, "given as both the catch and the stock weight"),
        (
            BASE + "maturity = 't.csv'\nstock_weight = 't.csv'",
            "age,p\n1,0.5\n2,1",
            "column 'p' would be both",
        ),
        (
            BASE + "catch_weight = 't.csv'",
            "fleet,year,age,weight\n1,2001,1,5\n2,2002,1,6",
            "several",
        ),
        (
            SPRING.replace("timing = 0.2", ""),
            "year,age,n,timing\n2001,1,5,.2\n2001,2,5,.7",
            "differ",
        ),
    ],
)
def test_cells_that_are_not_a_tables_own_are_refused(read, toml, table, message):
    with pytest.raises(ja.InputError, match=message):
        read(toml, table)


@pytest.mark.parametrize(
    "table",
    [
        "Fleet,year,age,n\nTRAWL.,2001,1,5\ntrawl,2002,1,6\nnet,2001,1,7\nnet,2002,1,8",
        "gear,year,1\ntrawl,2001,5\n,2002,6\nnet,2001,7\n,2002,8",
        "year,age,trawl,net\n2001,1,5,7\n2002,1,6,8",
        "year,age,catch trawl,catch_net,total\n2001,1,5,7,12\n2002,1,6,8,14",
    ],
)
def test_each_fleet_takes_its_own(read, table):
    stock = read(FLEETS, table)
    assert [fleet.catch.values.ravel().tolist() for fleet in stock.fleets] == [[5, 6], [7, 8]]
    assert not any(NOT_USED in note for note in stock.notes)


@pytest.mark.parametrize(
    "table",
    [
        "year,age,value,weight\n2001,1,9200,0.3",
        "year,age,Mean weight (kg),Numbers\n2001,1,0.3,9200",
        "slot,age,year,data\ncatch,all,2001,7\ncatch.n,1,2001,9200\nstock.wt,1,2001,0.3",
    ],
)
def test_each_role_takes_its_own(read, table):
    stock = read(TWO_ROLES, table)
    assert (stock.fleets[0].catch.values.item(), stock.stock_weight.values.item()) == (9200, 0.3)
    assert not any("not part of" in note or NOT_USED in note for note in stock.notes)


def test_what_would_change_the_fit_and_is_not_read_is_named(read):
    table = "survey,year,effort,1,cv\nspring,2001,2,5,.1\nsprng,2002,3,6,.3\nold,2001,1,1,1"
    notes = read("omit_surveys = 'OLD'\n" + SPRING + "[surveys.old]", table).notes
    found = " ".join(note for note in notes if note.startswith(NOT_USED))
    assert "'sprng'" in found and "'effort'" in found and "'cv'" in found and "old" not in found


def test_surveys_with_and_without_ages_share_a_table(read):
    table = "survey,year,age,n\nspring,2001,1,5\nspring,2001,Total,5\nautumn,2001,NA,70"
    spring, autumn = read(
        "stock_weight = 1\n" + SPRING + AUTUMN + "kind = 'BIOMASS'", table
    ).surveys
    assert (spring.index.ages, spring.index.values.item()) == (range(1, 2), 5)
    assert (autumn.kind, autumn.index.values.item()) == ("biomass", 70)


@pytest.mark.parametrize(("season", "timing"), [("0.9, 1.1", 1), ("0.95, 0.15", 0.05)])
def test_a_season_may_run_over_the_new_year(read, season, timing):
    stock = read(SPRING.replace("timing = 0.2", f"timing = [{season}]"), "year,1\n2001,5")
    assert stock.surveys[0].timing[0] == pytest.approx(timing)


def test_one_refusal_lists_the_problems_of_every_file(read):
    toml = "catch = 'a.csv'\nmaturity = 2\nstock_weight = 'absent.csv'\n"
    toml += "[surveys.s]\nindex = 't.csv'\nkind = 'eggs'"
    with pytest.raises(ja.InputError) as caught:
        read(toml, "year,1\n2001,5", a="year,1,2\n2001,x,2\n2002,3,y")
    expected = ["'x' is not", "'y' is not", "no natural_mortality", "absent.csv", "maturity is 2"]
    expected += ["'eggs'", "has no timing"]
    assert len(caught.value.problems) == len(expected)
    assert all(part in problem for part, problem in zip(expected, caught.value.problems))
    with pytest.raises(ja.InputError, match=r"(?s)'catsh'.*plus_group is.*'indx'"):
        read("catsh = 1\nplus_group = 'x'\n[surveys.s]\nindx = 1")


def test_landings_errors_tags_and_sums_come_alike_from_files_frames_and_sheets(tmp_path):
    def frame(values, years):
        return pd.DataFrame(values, pd.Index(years, name="year"), [1, 2]).reset_index()

    cell = {"fleet": ["spring"], "year": 2002, "age": 1}
    tables = {
        "fleet trawl": frame([[10, 20]], [2002]),
        "fleet net": frame([[1, 2]], [2002]),
        "sum fleet both": frame([[9, 19]], [2001]),
        "survey spring": frame([[5, 6]], [2002]),
        "landed fraction trawl": frame([[0.5, 1]], [2002]),
        "weights": pd.DataFrame(cell | {"weight": 4}),
        "correlations": pd.DataFrame(cell | {"other_age": 2, "correlation": 0.3}),
        "tags": pd.DataFrame(
            [[2001, 2002, 2000, 1000, 50, 3]],
            columns=["ReleaseY", "RecaptureY", "Yearclass", "Nscan", "R", "r"],
        ),
    }
    settings = [["natural_mortality", 0.2], ["Catch_Weight", 2], ["discards_weight", 1]]
    settings += [["SURVEYS.Spring.timing", 0.3], ["sum_fleets.both.fleets", "trawl", "net"]]
    with pd.ExcelWriter(tmp_path / "stock.xlsx") as book:
        for title, table in tables.items():
            table.to_excel(book, sheet_name=title, index=False)
            table.to_csv(tmp_path / f"{title}.csv", index=False)
        pd.DataFrame(settings).to_excel(book, sheet_name="settings", header=False, index=False)

    def described(entry):
        return ja.stock_from_tables(
            natural_mortality=0.2,
            catch_weight=2,
            discards_weight=1,
            fleets={
                "trawl": {
                    "catch": entry("fleet trawl"),
                    "landed_fraction": entry("landed fraction trawl"),
                },
                "net": {"catch": entry("fleet net")},
            },
            sum_fleets={"both": {"catch": entry("sum fleet both"), "fleets": ["trawl", "net"]}},
            surveys={"spring": {"index": entry("survey spring"), "timing": 0.3}},
            observation_weights=entry("weights"),
            correlations=entry("correlations"),
            tags=entry("tags"),
        )

    for stock in (
        ja.read_stock(tmp_path / "stock.xlsx"),
        described(tables.get),
        described(lambda title: tmp_path / f"{title}.csv"),
        described(lambda title: {"file": tmp_path / "stock.xlsx", "sheet": title}),
    ):
        trawl, net = stock.fleets
        assert_array_equal(trawl.landed_fraction.values, [[0.5, 1]])
        assert net.landed_fraction is None and (trawl.discards_weight.values == 1).all()
        assert_array_equal(stock.surveys[0].observation_weights.values, [[4, np.nan]])
        assert stock.surveys[0].correlations[2002][1, 0] == 0.3
        assert stock.sum_fleets[0].fleets == ("trawl", "net")
        assert stock.tags.recaptured.tolist() == [3] and stock.stock_weight is None


@pytest.mark.parametrize("key", ["observation_weights", "variances", "timing"])
def test_what_is_assumed_in_a_table_of_errors_or_timings_is_noted(read, key):
    toml = SPRING.replace("timing = 0.2\n", "") if key == "timing" else SPRING
    own = "year,1\n2001,0.5\n2002,-99\n"
    stock = read(f"{toml}{key} = 'own.csv'", "year,1\n2001,3\n2002,NA\n", own=own)
    assert "own.csv: -99 is read as missing (2002)." in stock.notes


def test_long_numbers_that_name_series_are_told_apart(tmp_path):
    columns = {"vessel": [9123451, 9123451, 9123452], "year": [2001, 2002, 2003], "value": 5}
    frame = pd.DataFrame(columns)
    frame.to_csv(tmp_path / "t.csv", index=False)
    for source in (frame, tmp_path / "t.csv"):
        assert ja.read_table(source, where={"vessel": 9123451}).years == range(2001, 2003)
