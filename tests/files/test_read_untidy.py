"""Tables as people type them: levels in any spelling, stray rows, and amounts of money."""

import contextlib
import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import kronmanifold as km


def read(content, **options):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return km.read("t.csv", **{"sample": "s", "modes": "m", "value": "v"} | options)


def rows(levels, samples=range(3)):
    return "".join(f'{s},"{m}",{s}.5\n' for s in samples for m in levels)


HEADER = "s,m,v\n"


@pytest.mark.parametrize(
    "levels",
    [
        ["-100ms", "-50ms", "0ms", "0.5ms", "50ms"],
        ["500 ms", "1 s", "2 min"],
        ["Day -7", "Day -1", "Day 0", "Day 10"],
        ["site-1", "site-2", "site-10"],
        ["28/01/2020", "02/02/2020", "13/02/2020"],
        ["12/30/2019", "1/2/2020", "1/13/2020"],
        ["30.12.2019", "02.01.2020", "01.02.2020"],
        ["Jan", "Feb", "Mar", "Apr"],
        ["Q4 2019", "Q1 2020", "Q3 2020"],
        ["9:00 AM", "11:30 AM", "1:00 PM"],
        ["Marseille", "Mayence", "Oslo"],
    ],
    ids=str,
)
def test_levels_come_in_their_true_order_as_typed(levels):
    assert read(HEADER + rows(levels[::-1])).m.values.tolist() == levels


def order_of(*listings):
    body = "".join(rows(listing, [sample]) for sample, listing in enumerate(listings))
    return read(HEADER + body).m.attrs.get("order")


def test_an_order_that_depends_on_day_and_month_is_unknown():
    assert order_of(["01/02/2020", "12/01/2020", "02/02/2020"]) == "unknown"


@pytest.mark.parametrize("listing", [[11, 12, 1, 2], ["V3", "V2", "V1"]], ids=str)
def test_an_order_that_every_observation_contradicts_is_unknown(listing):
    assert order_of(listing, listing, listing[1:]) == "unknown"
    assert order_of(listing, listing[::-1]) is None


@pytest.mark.parametrize(
    "listing", [[2003, 2002, 2001], ["2020-03-13", "2020-02-13"], ["t1", "t10", "t2"]], ids=str
)
def test_a_table_sorted_backwards_or_as_text_contradicts_nothing(listing):
    assert order_of(listing, listing) is None


def test_levels_declares_an_order():
    array = read(HEADER + "1,pre,1\n1,post,3\n1,mid,2\n", levels={"m": ["pre", "mid", "post"]})
    assert array.values.tolist() == [[1, 2, 3]]
    assert array.m.attrs["order"] == "declared"


def test_a_whole_number_is_one_level_with_or_without_its_point():
    array = read(HEADER + rows(["1", "2"], [0]) + rows(["1.0", "2.0"], [1]))
    assert array.m.values.tolist() == [1, 2]
    assert array.values.tolist() == [[0.5, 0.5], [1.5, 1.5]]


def test_a_label_with_an_ambiguous_mark_is_asked_about():
    content = HEADER + rows(["500", "1,000"])
    with pytest.raises(ValueError, match="'1,000', which is ambiguous"):
        read(content)
    assert read(content, decimal=".").m.values.tolist() == [500, 1000]


@pytest.mark.parametrize(
    "pair",
    [
        ("2020-01-13", "13 Jan 2020"),
        ("1", "01"),
        ("2.5", "2.50"),
        ("US", "U\u00adS"),
        ("A1", "Ａ１"),
        ("Inc", "Inc."),
    ],
    ids=str,
)
def test_labels_that_look_alike_are_two_levels_only_if_observed_together_or_listed(pair):
    apart = HEADER + rows(pair[:1], [0, 1]) + rows(pair[1:], [2])
    with pytest.raises(ValueError, match="look alike"):
        read(apart)
    assert read(apart, levels={"m": pair}).m.values.tolist() == list(pair)
    assert read(HEADER + rows(pair)).shape == (3, 2)


@pytest.mark.parametrize("before", [1, 150])
@pytest.mark.parametrize(
    ("stray", "message"), [(HEADER, "header is repeated"), ("Total,,9\n", "a total is not data")]
)
def test_a_stray_row_is_skipped_by_its_number(before, stray, message):
    head, tail = HEADER + rows("ab", range(before)), rows("ab", [200])
    with pytest.warns(km.ReadWarning, match=f"row {2 * before + 2}: .*{message}"):
        assert read(head + stray + tail).identical(read(head + tail))


def test_units_and_a_total_of_the_observations_are_skipped():
    clean = read(HEADER + rows("ab"))
    with pytest.warns(km.ReadWarning, match="row 2: it holds units"):
        assert read(HEADER + "(id),,(mg)\n" + rows("ab")).identical(clean)
    with pytest.warns(km.ReadWarning, match="a total is not data"):
        assert read(HEADER + rows("ab") + "Total,a,4.5\nTotal,b,4.5\n").identical(clean)


def test_a_level_of_a_mode_is_data_though_it_adds_up():
    assert read(HEADER + "1,bound,1\n1,free,2\n1,total,3\n").values.tolist() == [[1, 2, 3]]


@pytest.mark.parametrize("closing", ['"6 in', '6"'])
def test_a_stray_quote_is_refused_and_a_note_of_two_lines_is_not(closing):
    with pytest.raises(ValueError, match="quote in row 2"):
        read(f's,m,v,note\n1,a,1,"5 in\n1,b,2,x\n2,a,3,{closing}\n2,b,4,x\n')
    assert read('s,m,v,note\n1,a,1,"one,\ntwo"\n1,b,2,x\n').values.tolist() == [[1, 2]]


def test_a_last_zero_that_counts_keeps_labels_as_text():
    for labels in ["2023.09", "2023.10"], ["1.9", "1.10"], ["07.2023", "08.2023"]:
        assert set(read(HEADER + rows(labels)).m.values) == set(labels)
    assert read(HEADER + rows(["0.25", "0.50"])).m.values.tolist() == [0.25, 0.5]


def test_true_in_a_workbook_is_no_number():
    book = openpyxl.Workbook()
    for row in ["s", "m", "v"], [1, "a", 1], [1, "b", True]:
        book.active.append(row)
    book.save("t.xlsx")
    with pytest.raises(ValueError, match="row 3, column 'v' has the text 'True'"):
        km.read("t.xlsx", sample="s", modes="m", value="v")


def test_a_first_row_with_a_label_is_never_taken_for_units():
    assert read(HEADER + "first,z,NA\n" + rows("ab")).shape == (4, 3)
    with pytest.raises(ValueError, match="row 2, column 'v' has the text 'mg'"):
        read(HEADER + "id,name,mg\n" + rows("ab"))


def test_each_column_has_its_own_decimal_mark_and_long_decimals_are_exact():
    both = {"value": ["v", "w"]}
    assert read("s;m;v;w\n1;a;1,5;2.25\n", **both).values.ravel().tolist() == [1.5, 2.25]
    unclear = "s;m;v;w\n1;a;1,5;2.500\n"
    with pytest.raises(ValueError, match=r"'w' has '2\.500', which is ambiguous"):
        read(unclear, **both)
    assert read(unclear, decimal=",", **both).values.ravel().tolist() == [1.5, 2500]
    values = np.random.default_rng(0).normal(size=50) * 1e-3
    content = HEADER + "".join(f"{s},a,{value:.22f}\n" for s, value in enumerate(values))
    assert_array_equal(read(content).values.ravel(), values)


def test_amounts_of_money_and_error_cells():
    content = HEADER + '1,a,($1.50)\n1,b,2.25-\n2,a,"$1,200.50"\n2,b,-$3\n'
    assert read(content).values.ravel().tolist() == [-1.5, -2.25, 1200.5, -3]
    with pytest.raises(ValueError, match=r"row 6.*in €, after others in \$"):
        read(content + "3,a,4 €\n")
    with pytest.warns(km.ReadWarning, match="row 6, column 'v' has #DIV/0!"):
        assert np.isnan(read(content + "3,a,#DIV/0!\n")[2]).all()


def test_a_formula_with_an_empty_result_is_missing():
    book = openpyxl.Workbook()
    for row in ["s", "m", "v"], [1, "a", 2], [1, "b", '=""']:
        book.active.append(row)
    book.save("draft.xlsx")
    with zipfile.ZipFile("draft.xlsx") as draft, zipfile.ZipFile("t.xlsx", "w") as saved:
        for name in draft.namelist():
            saved.writestr(name, re.sub(rb'<c r="C3"[^>]*', b'<c r="C3" t="str"', draft.read(name)))
    assert_array_equal(km.read("t.xlsx", sample="s", modes="m", value="v"), [[2, np.nan]])


def test_duplicates_are_refused_averaged_or_dropped():
    content = HEADER + "1,a,\n1,a,1\n1,a,4\n1,b,7\n"
    with pytest.raises(ValueError, match="duplicates='mean'"):
        read(content)
    assert read(content, duplicates="mean").values.tolist() == [[2.5, 7]]
    assert read(content, duplicates="first").values.tolist() == [[1, 7]]


def test_covariates_become_coordinates():
    content = "s,m,v,arm,age\n2,a,1,x,30.5\n2,b,2,x,\n1,a,3,y,41\n1,b,4,y,41\n"
    array = read(content, covariates=["arm", "age"])
    assert (array.arm.values.tolist(), array.age.values.tolist()) == (["y", "x"], [41, 30.5])
    varying = read(content.replace("4,y", "4,z"), covariates="arm")
    assert varying.arm.values.tolist() == [["y", "z"], ["x", "x"]]


def test_a_baseline_column_is_not_suggested_as_a_value():
    lines = [f"{s},{m},{s}.{m},{s + 20}\n" for s in range(9) for m in range(3)]
    with pytest.raises(ValueError, match=r"value=\['v'\]$"):
        read("s,m,v,age\n" + "".join(lines), value=None)


PIECES = [*',;\t\n\r"-.()$/: ', "s", "m", "v", "1", "23", "1e999", "Jan", "Total", "NA", "\ufeff"]
SOUP = st.lists(st.sampled_from(PIECES), max_size=40).map(lambda parts: "".join(parts).encode())


@settings(max_examples=300)
@given(st.sampled_from([b"", HEADER.encode(), b"s;m;v\n1;a;2\n"]), SOUP | st.binary(max_size=40))
def test_any_bytes_give_an_array_or_a_value_error(start, rest):
    with contextlib.suppress(ValueError), warnings.catch_warnings():
        warnings.simplefilter("ignore", km.ReadWarning)
        array = read(start + rest)
        assert array.ndim == 2 and not np.isinf(array).any()
