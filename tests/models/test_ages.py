"""The spellings of ages and choices in options."""

import numpy as np
import pytest

import jaxassess as ja
from jaxassess.models.ages import age_range, group_ages

AGES = range(3, 11)


@pytest.mark.parametrize(
    "given",
    [(7, 10), [7.0, 10.0], range(7, 11), [7, 8, 9, 10], np.arange(7, 11), "7-10", "7:10", "7+"],
    ids=str,
)
def test_a_range_of_ages_has_its_obvious_spellings(given):
    assert age_range(given, AGES, "fbar_ages") == range(7, 11)


@pytest.mark.parametrize("given", [(10, 7), [3, 4, 6], "3,5", (7, 11), [], 7.5, "old"], ids=str)
def test_anything_else_is_refused_by_the_options_name(given):
    with pytest.raises(ja.InputError, match="fbar_ages"):
        age_range(given, AGES, "fbar_ages")


def test_groups_may_be_lists_ranges_or_words_in_capitals():
    groups = group_ages([[3, 4], range(5, 8), "8 to 10"], AGES, "catchability")
    assert groups.labels == ("3-4", "5-7", "8-10")
    assert group_ages("ALL", AGES, "catchability").labels == ("3-10",)
    with pytest.raises(ja.InputError, match="Write '3,6' or '3-6'"):
        group_ages([(3, 6)], AGES, "catchability")


def test_a_range_with_a_step_is_its_members_and_never_a_first_and_a_last():
    for given in (range(7, 11, 3), ja.Adapt(fbar_ages=range(7, 11, 3)).replace(zeros=1).fbar_ages):
        with pytest.raises(ja.InputError, match="fbar_ages: a range with a step"):
            age_range(given, AGES, "fbar_ages")
    assert ja.Adapt(m_winter=range(1990, 1994, 3)).m_winter == (1990, 1993)


@pytest.mark.parametrize("number", [np.int64(2), np.float32(2)])
def test_zeros_may_be_replaced_by_one_of_numpys_numbers(number):
    stock = ja.read_stock("cod-3ps")
    data, notes = ja.Adapt(zeros=number).prepare(stock)
    expected = ja.Adapt(zeros=2).prepare(stock)[0]
    np.testing.assert_array_equal(data.surveys[0].values, expected.surveys[0].values)
    assert "replaced by 2" in " ".join(notes)
