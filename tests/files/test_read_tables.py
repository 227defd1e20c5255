import itertools
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import kronmanifold as km

ROLES = {"sample": "country", "modes": ["code", "year"], "value": ["size", "rate"]}
HEADER = ["country", "code", "year", "note", "size", "rate"]
KEYS = list(itertools.product(["Côte", "NA", "Zed, Rep."], ["007", "10"], [9, 10, 100]))
ROWS = [[*key, "x", 1234567 * (i + 1), i + 0.25] for i, key in enumerate(KEYS)]
ROWS[4][-1] = None


def text(delimiter=",", number=str, missing="", header=HEADER, rows=ROWS, end="\n"):
    def cell(value):
        shown = missing if value is None else value if isinstance(value, str) else number(value)
        return f'"{shown}"' if delimiter in shown else shown

    return "".join(delimiter.join(map(cell, row)) + end for row in [header, *rows])


def read(content, name="table.csv", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return km.read(name, **(ROLES | options))


def german(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


def test_a_clean_table_is_pivoted_with_its_labels_kept_and_sorted():
    array = read(text(rows=ROWS[:0:-1]))
    assert array.dims == ("country", "code", "year", "variable")
    assert array.country.values.tolist() == ["Côte", "NA", "Zed, Rep."]
    assert (array.code.values.tolist(), array.year.values.tolist()) == (["007", "10"], [9, 10, 100])
    assert array.loc["NA", "007", 10].values.tolist() == [1234567 * 8, 7.25]
    assert np.isnan(array[0, 0, 0]).all() and np.isnan(array).sum() == 3
    assert read(text(), value="rate").dims == ("country", "code", "year")


VARIANTS = {
    "semicolons and decimal commas": text(";", lambda x: str(x).replace(".", ",")),
    "German thousands": text(";", german),
    "English thousands": text(number="{:,}".format),
    "spaced thousands": text("\t", lambda x: f"{x:,}".replace(",", "\u202f")),
    "quoted decimal commas": text(number=german),
    "BOM": text().encode("utf-8-sig"),
    "UTF-16": text("\t", end="\r\n").encode("utf-16"),
    "UTF-32": text().encode("utf-32"),
    "Windows-1252": text(end="\r\n").encode("cp1252"),
    "bare CR": text(end="\r"),
    "title and bare CR": "Sizes\r\r" + text(end="\r"),
    "title": "Sizes, by country\n\nsep=;\n" + text(";"),
    "empty rows": "\n" + text(end="\n\n") + ",,,,,\n  \n",
    "headers": text(header=[f" {name.upper()}  " for name in HEADER]),
    "padding": text(" , "),
    "trailing delimiter": text(end=",\n"),
    "no last newline": text().rstrip(),
    **{marker: text(missing=marker) for marker in ("NA", "n/a", " N/A ", "NaN")},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_table_as_people_save_it_reads_as_the_clean_one(variant):
    content = VARIANTS[variant]
    if variant == "padding":
        content = content.replace("Zed, Rep.", '"Zed, Rep."')
    xr.testing.assert_identical(read(content), read(text()))


def test_a_dataframe_and_a_workbook_read_as_the_clean_one():
    frame, expected = pd.DataFrame(ROWS, columns=HEADER), read(text())
    for table in frame, frame.set_index(["year", "country"]), frame.astype({"code": "category"}):
        xr.testing.assert_identical(km.read(table, **ROLES), expected)
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("data")
    for row in [["Title"], [], HEADER, *ROWS[:5], [], *ROWS[5:]]:
        sheet.append(row)
    sheet["B4"], sheet["B4"].number_format = 7, "000"
    book.save("table.xlsx")
    xr.testing.assert_identical(km.read("table.xlsx", **ROLES), expected)
    book.copy_worksheet(sheet)["F6"] = "=1+1"
    book.save("table.xlsx")
    with pytest.raises(ValueError, match="option `sheet`"):
        km.read("table.xlsx", **ROLES)
    with pytest.raises(ValueError, match=r"row 6.*'=1\+1'"):
        km.read("table.xlsx", sheet="data Copy", **ROLES)


def edited(row, column, value):
    rows = [list(one) for one in ROWS]
    rows[row][column] = value
    return rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(rows=[*ROWS, ROWS[5], ROWS[1]]), "row 20 repeats row 7 .country='Côte'"),
        ("Title\n" + text(rows=edited(3, 5, "high")), "row 6, column 'rate' has the text 'high'"),
        (text(rows=edited(0, 3, "two,\nlines")).replace("3.25", "?"), "row 5, column 'rate'"),
        (text(rows=edited(3, 5, "inf")), "row 5, column 'rate'"),
        (text(";", rows=edited(9, 5, "1,5")), "row 11.*one style"),
        (text(rows=edited(2, 0, "")), "row 4, column 'country' has no label"),
        (text().replace("3.25", "3,25"), "row 5 has 7"),
        (text().replace("1234567,0.25", "1,234,567,0.25"), "row 2 has 8"),
        (text()[:-12], "row 19 has 5. Is it cut off"),
        (text() + "Source: somewhere\n", "row 20 has 1"),
        (text(header=[*HEADER[:3], "Rate", "size", "RATE"]), "2 columns are named 'rate'"),
        (text(header=["nation", *HEADER[1:]]), "No column is named 'country'.*'nation'"),
        (text(rows=[]), "no rows"),
        ("", "no table"),
        (b"\x89PNG\r\n\x1a\n\x81\x8d", "not text"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_a_fault_is_named_with_its_row(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize(("delimiter", "value"), [(";", "1.234"), ("\t", "1,234"), (",", "1,234")])
def test_an_ambiguous_mark_is_asked_about(delimiter, value, late):
    rows = [[i, "a", 1, "", 5, 12] for i in range(300 * late)] + [[-1, "a", 1, "", 5, value]]
    content = text(delimiter, rows=rows)
    with pytest.raises(ValueError, match="ambiguous"):
        read(content)
    assert {read(content, decimal=mark).values[0, 0, 0, 1] for mark in ".,"} == {1.234, 1234}


def test_labels_that_numbers_would_merge_or_mangle_stay_text():
    for labels in ["1.1", "1.2", "1.10"], ["t2", "t10", "t11"], ["12E3", "2E4", "3E4"]:
        rows = [["a", "b", label, "", 1, 2] for label in reversed(labels)]
        assert read(text(rows=rows)).year.values.tolist() == labels


def test_unseen_differences_in_labels_are_dropped_and_slight_ones_are_refused():
    xr.testing.assert_identical(read(text(rows=edited(13, 0, "Zed,\u00a0 Rep."))), read(text()))
    with pytest.raises(ValueError, match="'CÔTE' and 'Côte' look alike"):
        read(text(rows=edited(0, 0, "CÔTE")))


@pytest.mark.parametrize(("label", "encoding"), [("U\u00adS", "utf-8"), ("€5", "cp1252")])
def test_a_label_of_odd_signs_is_decoded(label, encoding):
    content = text(rows=[[label, "a", 1, "", 1, 2]]).encode(encoding)
    assert read(content).country.values.tolist() == [label]


def test_codes_keep_their_zeros_all_through_a_long_file():
    body = "".join(f"{row // 500},0{row % 500},1\n" for row in range(400_000))
    array = read("id,code,y\n" + body, sample="id", modes="code", value="y")
    assert array.code.values.tolist() == [f"0{code}" for code in range(500)]
    assert array.notnull().all()


def test_a_huge_empty_array_is_refused_before_it_is_allocated():
    frame = pd.DataFrame({name: np.arange(50_000) for name in "abcde"})
    with pytest.raises(ValueError, match="nearly empty array: 50,000 a x 50,000 b"):
        km.read(frame, sample="a", modes=["b", "c", "d"], value="e")


def test_a_call_that_says_too_little_gets_the_columns_and_a_guess():
    with pytest.raises(
        ValueError, match=r"note \(1 distinct.*modes=\['code', 'year'\], value=\['size', 'rate'\]"
    ):
        read(text(), sample=None, modes=None, value=None)
