"""Rows whose sum is off by what the written digits explain."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beliefstream import BeliefstreamWarning, NetworkError, load
from tests.support.formats import SAMPLES, edited, quietly, saved


def one_row(folder, row):
    states = ", ".join(f"s{index}" for index in range(row.count(",") + 1))
    text = (
        f"variable g {{ type discrete [ {row.count(',') + 1} ] {{ {states} }}; }} probability ( g ) {{ table {row}; }}"
    )
    return saved(folder / "rounded.bif", text)


@pytest.mark.parametrize(
    "row",
    ["0.33, 0.33, 0.33", "3.3e-01, 3.3e-01, 3.3e-01", "0.13, 0.88", "0.167," * 5 + "0.167", "0.5, 0.17, 0.17, 0.17"],
)
def test_a_rounded_row_is_scaled_with_a_warning(tmp_path, row):
    with pytest.warns(BeliefstreamWarning, match="node 'g': some rows were rounded"):
        mean = load(one_row(tmp_path, row))["g"].mean[0]
    written = np.array(row.split(","), dtype=float)
    assert mean == pytest.approx(written / written.sum())


@pytest.mark.parametrize(
    "row",
    [
        "0.330, 0.330, 0.330",
        "0.33, 0.33, 0.32",
        "0.3, 0.3, 0.3",
        "0.5, 0.48" + ", 0" * 10,
        "0.5, 0.52" + ", 0.00" * 10,
        "0.03," * 29 + "0.03",
    ],
)
def test_a_sum_that_the_digits_do_not_explain_is_refused(tmp_path, row):
    with pytest.raises(NetworkError, match="the probabilities sum to"):
        load(one_row(tmp_path, row))


@given(st.lists(st.floats(0.001, 1), min_size=2, max_size=10), st.integers(2, 5))
def test_any_rounded_distribution_loads_near_itself(tmp_path_factory, weights, digits):
    truth = np.array(weights) / sum(weights)
    path = one_row(tmp_path_factory.getbasetemp(), ", ".join(f"{p:.{digits}f}" for p in truth))
    assert quietly(load, path)["g"].mean[0] == pytest.approx(truth, abs=len(truth) * 10.0**-digits)


@pytest.mark.parametrize("name", ["ward.xdsl", "ward.pgmx", "ward.dne", "ward.xml", "ward.dsc", "ward.uai"])
def test_each_format_of_another_tool_may_be_rounded(tmp_path, name):
    row = next(it for it in ("0.5 0.3 0.2", "0.5, 0.3, 0.2") if it in (SAMPLES / name).read_text(encoding="utf-8"))
    with pytest.warns(BeliefstreamWarning, match="some rows were rounded"):
        network = load(
            edited(tmp_path, name, row, row.replace("0.3", "0.33").replace("0.5", "0.33").replace("0.2", "0.33"))
        )
    assert any(node.mean.tolist() == [pytest.approx([1 / 3] * 3)] for node in network.nodes)
