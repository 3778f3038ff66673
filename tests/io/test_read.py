import contextlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxassess as ja
from jaxassess.data.align import align
from jaxassess.io.describe import describe, describe_text

FIXTURES = Path(__file__).parent / "fixtures"
CATCH = "year,1,2,3\n2001,10,20,30\n2002,11,21,31\n"
BASE = 'catch = "catch.csv"\nnatural_mortality = 0.2\n'


def test_a_version_1_stock_toml_reads():
    stock = ja.read_stock(FIXTURES / "stock-v1")
    data, _ = align(stock)
    assert (data.years, data.ages, data.plus_group) == (range(2001, 2004), range(1, 4), True)
    assert_array_equal(data.catch[:2], [[11, 22, 33], [15, np.nan, 37]])
    assert_array_equal(data.natural_mortality[2], [0.4, 0.3, 0.2])
    assert_array_equal(data.fleets[0].weight[1], [0.05, 0.1, 0.2])
    spring, eggs = data.surveys
    assert spring.plus_group and spring.ages == range(1, 3)
    assert_allclose([*spring.timing, eggs.timing[0]], [0.25, 0.3, 0.35, 0.3])
    assert_array_equal(eggs.values[:, 0], [100, 120, np.nan])
    assert "catch.csv: -1 is read as missing (age 2 in 2002)." in stock.notes


def test_the_embedded_stock_is_the_papers(shared):
    embedded, typed = ja.read_stock("cod-3ps"), ja.read_stock(shared / "stocks" / "cod-3ps")
    assert "Cadigan" in embedded.citation
    for key in ("fleets", "surveys", "biology"):
        assert describe(embedded)[key] == describe(typed)[key]


def test_check_describes_a_stock_without_the_heavy_libraries():
    script = (
        "import json, sys, jaxassess as ja; from jaxassess.io.describe import describe;"
        "found = describe(ja.read_stock('cod-3ps'));"
        "print(json.dumps([found, sorted({'jax', 'equinox', 'pandas'} & set(sys.modules))]))"
    )
    found, heavy = json.loads(subprocess.check_output([sys.executable, "-c", script]))
    assert heavy == []
    assert (found["years"], found["ages"]) == ([1980, 1997], [3, 14])
    assert (found["total_catch_numbers"], found["number_unit"]) == (140043, "thousands")
    assert [(s["name"], s["years"], s["ages"]) for s in found["surveys"]] == [
        ("canada", [1983, 1997], [3, 12]),
        ("france", [1980, 1991], [3, 12]),
    ]


def test_stock_toml_is_read_as_people_type_it(write):
    text = "Name = \u201cCôte\u201d\r\nCATCH = 'Catch.CSV'\r\nnatural-mortality = '0,2'\r\n"
    text += "plus_group = 2\nyears = [2002, 2002]"
    stock = ja.read_stock(write({"catch.csv": CATCH, "Stock.toml": text.encode("utf-16")}))
    assert stock.name == "Côte" and stock.natural_mortality.values[0, 0] == pytest.approx(0.2)
    assert stock.fleets[0].catch.values.tolist() == [[11, 52]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE + "maturty = 1", "Did you mean 'maturity'"),
        (BASE + "[surveys.a]\nindx = 'catch.csv'", r"\[surveys.a\].*Did you mean 'index'"),
        (BASE + "[surveys.a]\nindex = 'catch.csv'", "survey a has no timing"),
        (BASE + "[surveys.a]\nindex = 'catch.csv'\ntiming = 4", "timing of a.*between 0 and 1"),
        (BASE + "[surveys.a]\nindex = 'catch.csv'\nmaturity = 1", "move it above"),
        (BASE + "[[surveys]]\nindex = 'catch.csv'", r"\[surveys.NAME\]"),
        (
            BASE + "maturity = 'catch.csv'",
            "catch.csv, line 2, year 2001, age 1: the maturity is 10",
        ),
        (BASE + "maturity = [0, 1]", "a number for each of ages 1-3"),
        (BASE + "stock_weight = -1", "stock weight is -1"),
        (BASE + "stock_weight = 'cath.csv'", "Did you mean 'catch.csv'"),
        (BASE + "stock_weight = '.'", "not an ordinary file"),
        (BASE + "stock_weight = true", "Give a file name"),
        (BASE + "plus_group = 'yes'", "must be true, false or an age"),
        (BASE + "plus_group = False", "line 3.*lower case"),
        (BASE + "maturity = 0,5", "line 3.*decimal point"),
        (BASE + 'maturity = "data\\mo.csv"', "single quotes"),
        (BASE + "scale_catch = true", "only to an ASAP3"),
        (BASE + "format = 2", "newer version"),
        (BASE + "x = " + "[" * 5000, "not valid TOML"),
        ('catch = "catch.csv"', "no natural_mortality"),
        ("", "no catch"),
    ],
)
def test_faults_in_stock_toml_are_named(write, text, message):
    with pytest.raises(ja.InputError, match=message):
        ja.read_stock(write({"catch.csv": CATCH, "stock.toml": text}))


def test_sources_that_are_not_stocks_are_explained(write):
    folder = write({"catch.csv": CATCH})
    for source in (folder, folder / "catch.csv", folder / "absent"):
        with pytest.raises(ja.InputError, match="stock.toml"):
            ja.read_stock(source)


def test_a_workbook_and_frames_give_the_same_stock(tmp_path):
    cod = ja.read_stock("cod-3ps")
    catch, france = cod.fleets[0].catch.to_frame(), cod.surveys[1].index.to_frame()
    rows = [["natural_mortality", 0.2], ["plus_group", False], ["surveys.france.timing", 0.25]]
    with pd.ExcelWriter(tmp_path / "cod.xlsx") as book:
        catch.to_excel(book, sheet_name="Catch at age", startrow=2)
        cod.stock_weight.to_frame().T.to_excel(book, sheet_name="Stock weights")
        france.to_excel(book, sheet_name="survey france")
        france.to_excel(book, sheet_name="Plots")
        pd.DataFrame(rows).to_excel(book, sheet_name="Settings", header=False, index=False)
    from_frames = ja.stock_from_tables(
        catch=catch,
        stock_weight=cod.stock_weight,
        natural_mortality=0.2,
        plus_group=False,
        surveys={"france": {"index": france, "timing": 0.25}},
    )
    for stock in (from_frames, ja.read_stock(tmp_path), ja.read_stock(tmp_path / "cod.xlsx")):
        data, _ = align(stock)
        assert_array_equal(data.catch, catch)
        assert_array_equal(data.stock_weight, cod.stock_weight.values)
        assert_array_equal(data.surveys[0].values[:12], france)
        assert not data.plus_group and data.surveys[0].timing[0] == 0.25
    assert "The sheet Plots" in describe_text(stock)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """A small stock in each format, as (source, a file of it)."""
    root = tmp_path_factory.mktemp("samples")
    shutil.copytree(FIXTURES / "stock-v1", root / "toml")
    shutil.copy(FIXTURES / "asap3.dat", root)
    ja.write_lowestoft(ja.read_stock(root / "toml"), root / "lowestoft")
    (root / "lowestoft" / "stock.toml").unlink()
    with pd.ExcelWriter(root / "book.xlsx") as book:
        for title in ("catch", "M"):
            pd.DataFrame([[1, 2]], [2001], [3, 4]).to_excel(book, sheet_name=title)
    files = [path for path in sorted(root.rglob("*")) if path.is_file()]
    return [(path if path.parent == root else path.parent, path) for path in files]


JUNK = [b"", b"\n", b" ", b",", b";", b"-", b"9" * 30, b"1e999", b"nan", b'"', b"#", b"\0", b"\xff"]
JUNK += [b"0", b"-1", b"[", b"=", b".", b"x", b"+", b"\n1\n"]


@settings(max_examples=400)
@given(st.data())
def test_any_damage_gives_a_stock_or_our_own_error(samples, data):
    source, path = data.draw(st.sampled_from(samples))
    content = original = path.read_bytes()
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(content)))
        end = start + data.draw(st.sampled_from([0, 1, 2, 5, 20, 10**6]))
        content = content[:start] + data.draw(st.sampled_from(JUNK)) + content[end:]
    path.write_bytes(content)
    try:
        with contextlib.suppress(ja.InputError):
            stock = ja.read_stock(source)
            json.dumps(describe(stock), allow_nan=False)
            assert np.isfinite(align(stock)[0].natural_mortality).all()
    finally:
        path.write_bytes(original)
