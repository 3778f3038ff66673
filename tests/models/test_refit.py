"""A refit to another stock, against a fit of that stock from the start."""

import numpy as np
import pytest

import jaxassess as ja


def test_a_refit_to_an_edited_stock_is_a_fit_of_that_stock(tmp_path):
    stock = ja.read_stock("cod-3ps").truncate(last=1993)
    fit = ja.fit(ja.Adapt(), stock)
    edited = stock.replace(natural_mortality=stock.natural_mortality * 1.5)
    edited = edited.without("france").truncate(1983)
    again, fresh = fit.refit(edited, fbar_ages="7-9"), ja.fit(ja.Adapt(fbar_ages="7-9"), edited)
    assert again.converged and again.stock is edited and again.notes == fresh.notes
    np.testing.assert_allclose(again.summary(), fresh.summary(), rtol=1e-4)
    ja.save_fit(again, tmp_path / "fit.npz")
    saved = ja.load_fit(tmp_path / "fit.npz")
    assert saved.stock.to_frame().equals(edited.to_frame())
    with pytest.raises(ja.InputError, match=r"like fit\.data, not this DataFrame\.$"):
        fit.refit(stock.to_frame())
