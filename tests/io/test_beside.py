"""What lies beside and under the tables: weights, tags, landings, and a catch for each fleet."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxassess as ja
from jaxassess.data.align import OPTIONAL, align
from jaxassess.io.describe import describe_text
from jaxassess.io.sam.extras import read_fixed
from jaxassess.io.stored.fit import pack_stock, unpack_stock

NAN = np.nan


def table(body, years="2001 2003", layout=1):
    return f"Invented dab\n1 2\n{years}\n1 2\n{layout}\n{body}\n"


CN = table("10 20\n11 21\n12 22")
TUNING = "Tuning\n102\nSpring\n2002 2003\n1 1 0.2 0.3\n1 2\n1 5 6\n1 7 8\n"
TUNING += "Eggs\n2002 2003\n1 1 0 0\n-1 -1\n1 500\n1 600\n"
SET = {"cn.dat": CN, "survey.dat": TUNING}
SET |= {f"{name}.dat": table("0.5", layout=3) for name in ("nm", "sw", "mo", "cw")}
WEIGHTS = "fleet,year,age,weight\n1,2001,2,0.25\n2,2003,1,4.5\n3,2002,-1,12\n"
TAGS = "ReleaseY,RecaptureY,Yearclass,Nscan,R,r,Type\n"
TAGS += "2001,2002,2000,5000,100,3,1\n2002,2004,1997,6000,200,0,4\n"
BLOCK = "#'@weight\n##' structure(c(1, 2, NA, 4e0,\n##' 5L, .5), dim = 3:2, dimnames = list(NULL, "
BLOCK += 'c("1", "2")))\n'
FLEETS = {name: text for name, text in SET.items() if name != "cn.dat"} | {
    "cn_00001.dat": table("1 2", "2003 2003"),
    "cn_00002.dat": table("3 4", "2003 2003"),
    "cw_00002.dat": table("7", layout=3),
    "lf_00001.dat": table("0.25 1", layout=2),
    "cn_sum.dat": table("5 6\n7 8", "2001 2002") + "#'@sumof\n##' c(1, 2)\n",
}


def check_weights(stock):
    catch, spring, eggs = (series.observation_weights.values for series in stock.series)
    assert_array_equal(catch, [[NAN, 0.25], [NAN, NAN], [NAN, NAN]])
    assert_array_equal(spring, [[NAN, NAN], [4.5, NAN]])
    assert_array_equal(eggs, [[12], [NAN]])


@pytest.mark.parametrize(
    "text",
    [
        WEIGHTS,
        WEIGHTS.replace(",", ";").replace(".", ","),
        "Weights\nYear Fleet Age Weight\n2001 catch 2 .25\n2003 spring 1 4.5\n2002 Eggs NA 12\n",
        '"","fleet","year","age","weight"\n"1",1,2001,2,0.25\n"2",2,2003,1,4.5\n"3",3,2002,-1,12\n'
        '"4",3,2003,-1,NA\n',
    ],
)
def test_weights_beside_the_tables_are_used_and_reported(write, text):
    check_weights(stock := ja.read_stock(write(SET | {"Weights.CSV": text})))
    assert "observation weights to catch, Spring, Eggs" in describe_text(stock)


def test_fleets_keep_their_numbers_when_a_survey_is_left_out(write):
    toml = 'source = "."\nomit_surveys = "Spring"'
    (eggs,) = ja.read_stock(write(SET | {"weights.csv": WEIGHTS, "stock.toml": toml})).surveys
    assert eggs.observation_weights.values[0, 0] == 12


def test_weights_of_fish_are_told_from_weights_of_observations(write):
    folder = write(SET | {"weights.csv": "year,1,2\n2001,3,4\n"})
    assert "NOT USED: weights.csv" in " ".join(ja.read_stock(folder).notes)
    toml = 'source = "."\ncatch_weight = "weights.csv"'
    long = "fleet,year,age,weight\ncatch,2001,1,3\ncatch,2001,2,4\n"
    stock = ja.read_stock(write({"stock.toml": toml, "weights.csv": long}))
    assert stock.fleets[0].observation_weights is None and stock.fleets[0].weight.values[0, 1] == 4


def test_blocks_under_a_table_or_a_survey_give_weights_and_correlations(write):
    cov = "#'@cov-weight\n#' list(NA, structure(c(4, 1, 1, 1), .Dim = c(2L, 2L)))\nEggs"
    files = {"cn.dat": CN + BLOCK, "survey.dat": TUNING.replace("Eggs", cov)}
    stock = ja.read_stock(write(SET | files | {"nm.dat": SET["nm.dat"] + "#'@weight\n#' 1"}))
    catch, spring, eggs = stock.series
    assert_array_equal(catch.observation_weights.values, [[1, 4], [2, 5], [NAN, 0.5]])
    assert_array_equal(spring.observation_weights.values, [[NAN, NAN], [0.25, 1]])
    assert {year: m[0, 1] for year, m in spring.correlations.items()} == {2003: 0.5}
    assert (eggs.name, eggs.observation_weights) == ("Eggs", None)
    assert "NOT USED: the block '@weight' in nm.dat." in stock.notes


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"cn.dat": CN + "#'@weight\n#' c(1,\n#' system('ls'))"}, "line 11.*weight.*'system'"),
        ({"cn.dat": CN + "#'@weight\n#' c(1, 2, 3) * 2"}, r"line 10.*'\*'"),
        ({"cn.dat": CN + "#'@weight\n#' c(1, 2"}, "ends too soon"),
        ({"cn.dat": CN + "#'@weight\n#' 1:1e9"}, "limit"),
        ({"cn.dat": CN + BLOCK.replace("3:2", "2:3")}, "line 9.*3 by 2"),
        ({"cn.dat": CN + "#'@part\n#' 1"}, "line 9.*larval"),
        ({"cn.dat": CN + "#'@sumof\n#' 1:2"}, "line 9.*cn_sum.dat"),
        ({"cn.dat": CN + BLOCK, "weights.csv": WEIGHTS}, "weights.csv, line 2.*another value"),
        ({"weights.csv": WEIGHTS + "1,2001,2,3"}, "line 2.*another value"),
        ({"weights.csv": WEIGHTS + "4,2001,2,3"}, "line 5.*from 1 to 3"),
        ({"weights.csv": WEIGHTS + "2,2001,2,3"}, "line 5: Spring has no such year"),
        ({"weights.csv": WEIGHTS + "1,2002,2,0"}, "line 5: the weight must be positive"),
        ({"weights.csv": WEIGHTS + "1,2002,2"}, "line 5 has 3 cells"),
        ({"tags.csv": TAGS.replace("2002,2000", "2000,2000")}, r"before release_year \(line 2"),
        ({"tags.csv": TAGS.replace("Nscan", "N")}, "tags.csv.*Nscan"),
        ({"tags.csv": "x", "weights.csv": WEIGHTS + "1,2002,2,x"}, "2 problems"),
    ],
)
def test_faults_are_refused_by_line(write, files, message):
    with pytest.raises(ja.InputError, match=message):
        ja.read_stock(write(SET | files))


@settings(max_examples=100)
@given(st.integers(0, 3), st.integers(0, 3), st.sampled_from(["", "1,", "{},{},", "{}\n", "{}"]))
def test_a_shifted_cell_of_the_weights_is_refused(tmp_path_factory, row, column, damage):
    rows = [[f"{cell}," for cell in line.split(",")] for line in WEIGHTS.split()]
    cell = rows[row][column][:-1]
    rows[row][column] = f"{cell},1," if damage == "1," else damage.format(cell, cell)
    folder = tmp_path_factory.getbasetemp() / "shifted"
    folder.mkdir(exist_ok=True)
    text = "\n".join("".join(row).rstrip(",") for row in rows)
    for name, content in (SET | {"weights.csv": text}).items():
        (folder / name).write_text(content)
    try:
        stock = ja.read_stock(folder)
    except ja.InputError:
        return
    if not any(note.startswith("NOT USED: weights.csv") for note in stock.notes):
        check_weights(stock)


def test_a_catch_for_each_fleet_and_their_sum(write):
    stock = ja.read_stock(folder := write(FLEETS))
    one, two = stock.fleets
    assert (one.catch.values[0, 1], two.catch.values[0, 1], stock.years[0]) == (2, 4, 2001)
    assert (one.weight.values[0, 0], two.weight.values[0, 0]) == (0.5, 7)
    assert (one.landed_fraction.values[0, 0], two.landed_fraction) == (0.25, None)
    assert stock.sum_fleets[0].fleets == ("fleet 1", "fleet 2") and not stock.unused
    write({"cn_sum.dat": FLEETS["cn_sum.dat"].replace("1, 2", "1, 3")})
    with pytest.raises(ja.InputError, match="cn_sum.dat, line 8: @sumof.*from 1 to 2"):
        ja.read_stock(folder)
    (folder / "cn_00002.dat").rename(folder / "cn_00003.dat")
    with pytest.raises(ja.InputError, match="no gap"):
        ja.read_stock(folder)


@pytest.mark.parametrize(
    "files", [{"lf.dat": table("0.5 1", layout=2)}, {"ln.dat": table("5 20\n5.5 21\n6 22")}]
)
def test_landings_come_from_a_fraction_or_from_numbers(write, files):
    (fleet,) = align(ja.read_stock(write(SET | files | {"lw.dat": table("3", layout=3)})))[0].fleets
    assert_allclose(fleet.landed_fraction, [[0.5, 1]] * 3)
    assert (fleet.landings_weight[0, 0], fleet.discards_weight[0, 0]) == (3, 0.5)


@pytest.mark.parametrize("text", [table("50 100", layout=2), table("0.5")])
def test_a_bad_landed_fraction_costs_a_warning_and_not_the_stock(write, text):
    stock = ja.read_stock(write(SET | {"lf.dat": text}))
    assert stock.fleets[0].landed_fraction is None
    assert any(note.startswith("NOT USED: the landed fraction") for note in stock.notes)


@pytest.mark.parametrize(
    "files",
    [
        {"survey2.dat": TUNING.replace("500", "9")},
        {"dn.dat": CN},
        {"weights.csv": "fleet,year,age,weight"},
        {"cn_sum.dat": CN},
    ],
)
def test_data_that_would_change_the_result_is_flagged(write, files):
    (note,) = (note for note in ja.read_stock(write(SET | files)).notes if "NOT USED" in note)
    assert next(iter(files)) in note


def test_files_that_nothing_reads_are_named(write):
    toml = 'catch = "cn.dat"\nnatural_mortality = 0.2'
    folder = write(SET | {"stock.toml": toml, "fixed.csv": "parameter,index,value\nrho,1,-5\n"})
    stock = ja.read_stock(folder)
    assert "survey.dat" in stock.unused[0] and "NOT USED: fixed.csv" in " ".join(stock.notes)
    assert read_fixed(folder / "fixed.csv") == {("rho", 1): -5}


def test_frames_give_what_files_give(write):
    folder = write(SET | {"weights.csv": WEIGHTS, "tags.csv": TAGS})
    read = ja.read_stock(folder)
    surveys = {s.name: {"index": s.index, "timing": 0} for s in read.surveys}
    surveys["Spring"] |= {"covariances": {2002: [[4, 1], [1, 1]]}}
    built = ja.stock_from_tables(
        catch=read.to_frame("catch"),
        surveys=surveys,
        observation_weights=pd.read_csv(folder / "weights.csv"),
        tags=read.to_frame("tags"),
        **dict.fromkeys(("natural_mortality", "stock_weight", "maturity"), 0.5),
    )
    check_weights(built)
    assert built.surveys[0].variances.values[0].tolist() == [4, 1]
    data, _ = align(built, OPTIONAL)
    assert (data.tags.released.tolist(), data.tags.recaptured.tolist()) == ([100, 200], [3, 0])
    assert (data.tags.column.tolist(), data.tags.types) == ([0, 1], (1, 4))


def test_everything_survives_being_stored_or_written(write):
    weights = "fleet,year,age,weight,variance\n5,2001,1,3,NA\n3,2002,2,NA,0.1\n"
    matrices = "fleet,year,age,other_age,correlation\nSpring,2003,1,2,-0.3\n"
    folder = write(
        FLEETS | {"weights.csv": weights, "tags.csv": TAGS, "correlations.csv": matrices}
    )
    stock, arrays = ja.read_stock(folder), {}
    ja.write_lowestoft(stock, folder / "again")
    data, _ = align(stock, OPTIONAL)
    assert data.surveys[0].correlations[2, 1, 0] == -0.3 and data.surveys[0].variances[1, 1] == 0.1
    assert data.sum_fleets[0].observation_weights[0, 0] == 3
    for copy in (ja.read_stock(folder / "again"), unpack_stock(pack_stock(stock, arrays), arrays)):
        jax.tree.map(assert_array_equal, data, align(copy, OPTIONAL)[0])


def test_every_reference_folder_reads_with_nothing_left_aside(shared):
    for folder in [*shared.glob("assessments/*/"), *shared.glob("stocks/*/")]:
        stock = ja.read_stock(folder)
        assert not [note for note in stock.notes if "NOT USED" in note], folder
        if (file := folder / "weights.csv").exists():
            tables = [s.observation_weights for s in stock.series if s.observation_weights]
            total = sum(np.nansum(table.values) for table in tables)
            assert total == pytest.approx(pd.read_csv(file)["weight"].sum()), folder
    folder = shared / "assessments" / "herring-norwegian-2024"
    embedded = ja.stock_from_tables(catch=folder / "embedded-weights/cn.dat", natural_mortality=0.2)
    weights = (s.fleets[0].observation_weights.values for s in (embedded, ja.read_stock(folder)))
    assert_allclose(*weights, rtol=1e-6)


@pytest.mark.parametrize(
    "row", ['2001,2002,2000,"250,000","12,500",3', "2001;2002;2000;250.000;12.500;3"]
)
def test_the_years_of_records_do_not_make_thousands_into_decimals(write, row):
    header = row[4].join(["ReleaseY", "RecaptureY", "Yearclass", "Nscan", "R", "r"])
    files = {"tags.csv": f"{header}\n{row}\n{row[:-1]}120\n"}
    stock = ja.read_stock(write(SET | files))
    assert (stock.tags.scanned[0], stock.tags.released[0]) == (250_000, 12_500)
    assert any(note.startswith("tags.csv") and "thousands" in note for note in stock.notes)


def test_records_whose_decimal_mark_is_in_doubt_are_refused(write):
    folder = write(SET | {"weights.csv": "fleet\tyear\tage\tweight\n1\t2001\t2\t1,250\n"})
    with pytest.raises(ja.InputError, match="weights.csv, line 2: '1,250' is ambiguous"):
        ja.read_stock(folder)
    stock = ja.read_stock(
        write(
            {"stock.toml": 'source = "."\ndecimal = ","'}
            | {n: t.replace("0.", "0,") for n, t in SET.items()}
        )
    )
    assert stock.fleets[0].observation_weights.values[0, 1] == 1.25
    for rows in ('logFpar,0,"-1,250"', 'logFpar,0,"-1,250"\nlogFpar,1,2'):
        with pytest.raises(ja.InputError, match="ambiguous|decimal points"):
            read_fixed(write({"fixed.csv": f"parameter,index,value\n{rows}\n"}) / "fixed.csv")
