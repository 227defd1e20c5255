"""Every case of a covariate, through everything that can carry one."""

import subprocess
import sys

import formulaic
import mne
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._data.design import Coding
from tests.support import words

COUNT = 24
RNG = np.random.default_rng(0)
Y = 10 + RNG.normal(size=(COUNT, 3, 2))
AGE = RNG.normal(50, 9, COUNT)
CODES = np.arange(COUNT) % 3
SHUFFLED = RNG.permutation(COUNT)
DATA = xr.DataArray(Y, {"id": np.arange(COUNT)}, ["id", "a", "b"])


def is_factor(column):
    return column.dtype.name == "category"


def bare(column):
    return column.array if is_factor(column) else column.to_numpy()


def in_polars(table):
    columns = []
    for name, column in table.items():
        if is_factor(column):
            column = column.cat.rename_categories(lambda level: str(level).removesuffix(".0"))
        kind = pl.Enum(list(column.cat.categories)) if is_factor(column) else None
        entries = [None if pd.isna(entry) else entry for entry in column]
        columns.append(pl.Series(name, entries, kind))
    return DATA, pl.DataFrame(columns)


def in_coordinates(table):
    return DATA.assign_coords({name: ("id", bare(table[name])) for name in table}), list(table)


def in_a_long_table(table):
    long = DATA.to_dataframe("y").reset_index().join(table, on="id")
    data = km.read(long, sample="id", modes=["a", "b"], value="y", covariates=list(table))
    return data, list(table)


def in_epochs(table):
    info = mne.create_info(3, 100, "eeg")
    return mne.EpochsArray(Y, info, metadata=table, verbose="error"), list(table)


def in_a_dataset(table):
    return xr.Dataset({name: ("id", bare(table[name])) for name in table}, {"id": table.index})


# These keep the table's index, and so can be given in any order.
INDEXED = {
    "DataFrame": lambda table: table,
    "nullable DataFrame": lambda table: table.convert_dtypes(),
    "dict of Series": lambda table: dict(table.items()),
    "Dataset": in_a_dataset,
    "dict of DataArrays": lambda table: dict(in_a_dataset(table).items()),
}
CARRIERS = {
    **{name: lambda table, carry=carry: (DATA, carry(table)) for name, carry in INDEXED.items()},
    "dict of arrays": lambda table: (Y, {name: bare(table[name]) for name in table}),
    "dict of lists": lambda table: (
        Y,
        {name: bare(one) if is_factor(one) else one.tolist() for name, one in table.items()},
    ),
    "coordinates": in_coordinates,
    "read": in_a_long_table,
    "Epochs": in_epochs,
    "polars": in_polars,
    "Arrow": lambda table: (DATA, pa.Table.from_pandas(table, preserve_index=False)),
}


@pytest.fixture(params=CARRIERS)
def carry(request):
    return lambda **columns: CARRIERS[request.param](pd.DataFrame(columns))


def fit(carried):
    data, design = carried
    return km.fit(data, design=design)


def factor(*levels):
    return pd.Categorical.from_codes(np.arange(COUNT) % len(levels), levels)


def least_squares(*columns):
    return np.tensordot(np.linalg.pinv(np.column_stack([np.ones(COUNT), *columns])), Y, 1)


@pytest.mark.parametrize(
    ("column", "names"),
    [
        (factor("placebo", "low", "high"), ["low", "high"]),
        (factor(3, 1, 2), ["1", "2"]),
        (factor(10.0, 0.5, 20.0), ["0.5", "20"]),
        (factor("a", "b", "c").set_categories(["unused", "a", "b", "c"]), ["b", "c"]),
        (np.array(["006", "007", "010"])[CODES], ["007", "010"]),
    ],
    ids=["declared", "whole", "floats", "unused", "padded"],
)
def test_a_factor_keeps_its_levels_in_the_fit_and_in_new_data(carry, column, names):
    data, design = carry(g=column, age=AGE)
    posterior = km.fit(data, design=design)
    assert posterior.fitted.mean.names == ["intercept", *(f"g[{name}]" for name in names), "age"]
    columns = [CODES == 1, CODES == 2, AGE]
    assert_allclose(posterior.coefficients, least_squares(*columns))
    coded = np.column_stack([np.ones(COUNT), *columns])
    assert_allclose(
        posterior.log_predictive(data, design=design), posterior.log_predictive(data, design=coded)
    )


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"year": np.full(COUNT, 2020)}, "'year' is always 2020"),
        ({"female": np.ones(COUNT, int), "age": AGE}, "'female' is always 1"),
        ({"sand": AGE / 100, "clay": 1 - AGE / 100}, "'sand', 'clay' is constant"),
        ({"g": factor("a", "b", "c"), "is_a": 1 * (CODES == 0)}, "'is_a' is constant"),
        ({"arm": ["a"] * COUNT}, "'arm' is always 'a'"),
        ({"C": AGE, "x": AGE**2, "F": 1.8 * AGE + 32}, "columns 'C', 'F' is constant"),
        ({"who": [f"s{row}" for row in range(COUNT)]}, "'who' has 24 levels.*identifier"),
        ({"age": np.where(np.arange(COUNT) == 7, np.nan, AGE)}, "'age' is missing.* 7"),
        ({"g": pd.Categorical.from_codes(CODES - 1, ["a", "b"])}, "'g' is missing.* 0"),
    ],
)
def test_a_covariate_that_cannot_be_fitted_is_named(carry, columns, message):
    with pytest.raises(ValueError, match=message):
        fit(carry(**columns))


def test_indicators_of_every_level_give_the_groups_means(carry):
    posterior = fit(carry(**{f"is_{code}": 1 * (code == CODES) for code in range(3)}))
    assert_allclose(posterior.coefficients, [Y[code == CODES].mean(axis=0) for code in range(3)])
    assert "categorical=" not in str(posterior)


def test_a_slope_of_a_few_whole_values_is_pointed_out_even_after_saving(carry):
    fit(carry(site=CODES + 1, age=AGE)).save("fit.npz")
    text = words(km.load("fit.npz"))
    assert "whole values: 'site'. " in text
    assert "categorical=" in text


@pytest.mark.parametrize("name", INDEXED)
def test_an_index_is_matched(name):
    table = pd.DataFrame({"g": factor("z", "y", "x"), "age": AGE}).rename_axis("id")
    expected = least_squares(CODES == 1, CODES == 2, AGE)
    shuffled = INDEXED[name](table.iloc[SHUFFLED])
    posterior = km.fit(DATA, design=shuffled)
    assert_allclose(posterior.coefficients, expected)
    assert_allclose(km.fit(DATA[SHUFFLED], design=INDEXED[name](table)).coefficients, expected)
    assert_allclose(
        posterior.mahalanobis(DATA, design=shuffled), posterior.mahalanobis(DATA, design=table)
    )
    with pytest.raises(ValueError, match="lacks '5'"):
        km.fit(DATA, design=INDEXED[name](table.rename(index={5: 99})))


def test_series_in_rival_orders_need_labelled_observations():
    design = {"age": pd.Series(AGE), "site": pd.Series(CODES).iloc[SHUFFLED]}
    with pytest.raises(ValueError, match="'age' and 'site' have the label"):
        km.fit(Y, design=design)


def test_a_single_column_keeps_its_name_and_levels():
    column = pd.Series(factor("z", "y"), name="g")
    labelled = xr.DataArray(column.array, dims="id", name="g")
    in_arrow = pa.array(column).to_pandas(types_mapper=pd.ArrowDtype).rename("g")
    for design in column, labelled, in_arrow, pl.Series("g", list(column), pl.Enum(["z", "y"])):
        assert km.fit(DATA, design=design).fitted.mean.names == ["intercept", "g[y]"]
    unordered = pl.Series("g", list(column), pl.Categorical)
    assert km.fit(DATA, design=unordered).fitted.mean.names == ["intercept", "g[z]"]


def test_a_covariate_along_a_mode_is_refused_though_its_length_fits():
    data = DATA[:3]
    along = xr.DataArray([1.0, 2.5, 7.0], dims="a", name="depth")
    varying = data.isel(b=0).rename("depth")
    for design in along, {"depth": along}, along.to_dataset(), along.to_series(), varying:
        with pytest.raises(ValueError, match="'depth' lies along 'a'"):
            km.fit(data, design=design)


@pytest.mark.parametrize("gap", ["#DIV/0!", None, pd.NA, np.nan])
@pytest.mark.parametrize("rest", [AGE[1:].tolist(), ["a", "b"] * 11 + ["a"]])
def test_a_gap_in_a_list_is_no_level(gap, rest):
    with pytest.raises(ValueError, match="'x' is missing or infinite in observation 0"):
        km.fit(Y, design={"x": [gap, *rest]})


@pytest.mark.parametrize("formula", ["g + age", "0 + g + age"])
@pytest.mark.parametrize(
    "build",
    [
        patsy.dmatrix,
        lambda formula, table: patsy.dmatrix(formula, table, return_type="dataframe"),
        formulaic.model_matrix,
        lambda formula, table: formulaic.model_matrix(formula, table, output="numpy"),
        lambda formula, table: formulaic.model_matrix(formula, table, output="sparse"),
        lambda formula, table: np.asarray(patsy.dmatrix(formula, table)),
        lambda formula, table: pd.DataFrame(np.asarray(patsy.dmatrix(formula, table))),
    ],
)
def test_a_coded_matrix_keeps_its_own_intercept(build, formula):
    design = build(formula, pd.DataFrame({"g": factor("a", "b", "c"), "age": AGE}))
    posterior = km.fit(DATA, design=design)
    assert len(posterior.coefficients) == 4
    assert_allclose(posterior.coefficients[-1], least_squares(CODES == 1, CODES == 2, AGE)[-1])
    assert np.isfinite(posterior.log_predictive(DATA, design=design)).all()


@pytest.mark.parametrize("term", ["g", "C(g, Sum)", "g:center(age)", "bs(age, df=4)"])
@pytest.mark.parametrize("build", [patsy.dmatrix, formulaic.model_matrix])
def test_a_matrix_that_was_coded_differently_is_refused(build, term, tmp_path):
    table = pd.DataFrame({"g": np.array(["b", "c", "d"])[CODES], "age": AGE})
    design = build(term, table)
    km.fit(Y, design=design).save(tmp_path / "fit")
    posterior = km.load(tmp_path / "fit")
    expected = posterior.log_predictive(Y, design=design)
    reversed_design = build(term, table[::-1])
    assert_allclose(posterior.log_predictive(Y[::-1], design=reversed_design), expected[::-1])
    if build is patsy.dmatrix:
        [first] = patsy.build_design_matrices([design.design_info], table[:9])
    else:
        first = design.model_spec.get_model_matrix(table[:9])
    assert_allclose(posterior.log_predictive(Y[:9], design=first), expected[:9])

    other = table[:9] if "age" in term else table[:9].assign(g=list("abcdabcda"))
    with pytest.raises(ValueError, match="other levels, centres or knots"):
        posterior.log_predictive(Y[:9], design=build(term, other))


@pytest.mark.parametrize(
    ("weights", "expected"),
    [
        ({"g[low]": 1, "g[placebo]": 0}, [0, 1, 0]),
        ({"g[low]": 1, "g[placebo]": -1}, [0, 1, 0]),
        ({"g[placebo]": 1, "g[low]": -0.3, "g[high]": -0.7}, [0, -0.3, -0.7]),
    ],
)
def test_the_reference_level_can_be_compared_with_the_others(weights, expected):
    found = km.fit(Y, design={"g": factor("placebo", "low", "high")}).contrast(weights)
    assert_allclose(found.value, np.tensordot(expected, least_squares(CODES == 1, CODES == 2), 1))


def test_names_that_have_no_answer_say_why():
    posterior = km.fit(Y, design={"site": factor(1, 2, 3)})
    with pytest.raises(ValueError, match=r"is a factor.*'site\[2\]', 'site\[3\]'"):
        posterior.contrast("site")
    for weights in "site[1]", {"site[1]": 0.5, "site[2]": 0.5}:
        with pytest.raises(ValueError, match="that is the reference level"):
            posterior.contrast(weights)


def test_codes_are_scored_as_the_fit_took_them():
    numbers = {"site": CODES + 6.0}
    padded = {"site": factor("006", "007", "008")}
    for design in numbers, padded:
        posterior = km.fit(Y, design=design)
        assert_allclose(
            posterior.mahalanobis(Y, design=numbers), posterior.mahalanobis(Y, design=padded)
        )


def test_a_new_matrix_may_hold_the_intercept_that_the_fit_added():
    posterior = km.fit(Y, design=AGE)
    coded = np.column_stack([np.ones(COUNT), AGE])
    assert_allclose(posterior.mahalanobis(Y, design=coded), posterior.mahalanobis(Y, design=AGE))


def test_named_columns_answer_to_their_names_alone():
    posterior = km.fit(Y, design=pl.DataFrame({"age": AGE, "square": AGE**2}))
    with pytest.raises(ValueError, match=r"no column 'x1'.*'square'"):
        posterior.contrast("x1")


def test_a_saved_design_opens_with_keys_that_are_ignored(monkeypatch):
    posterior = km.fit(Y, design={"age": AGE})
    header = posterior.fitted.mean.columns.coding._asdict() | {
        "numbered": True,
        "own_intercept": [],
    }
    monkeypatch.setattr(Coding, "_asdict", lambda _: header)
    posterior.save("posterior.npz")
    assert_allclose(km.load("posterior.npz").contrast("age").value, least_squares(AGE)[1])


def test_plain_designs_do_not_need_pandas():
    program = (
        "import sys; sys.modules['pandas'] = None\n"
        "import numpy as np, kronmanifold as km\n"
        "Y = np.random.default_rng(0).normal(size=(20, 3, 2))\n"
        "km.fit(Y, design={'g': ['a', 'b'] * 10}).log_predictive(Y, design={'g': 'a'})"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_column_of_the_observations_labels_serves_as_an_index():
    table = pd.DataFrame({"id": DATA.id.values, "age": AGE})
    posterior = km.fit(DATA, design=table[["age"]])
    shuffled = table.iloc[SHUFFLED].reset_index(drop=True)
    assert_allclose(
        posterior.log_predictive(DATA, design=shuffled),
        posterior.log_predictive(DATA, design=table[["age"]]),
    )


def test_a_count_of_rows_beside_shuffled_labels_is_refused_until_it_is_settled():
    data = DATA.assign_coords(id=SHUFFLED)
    table = pd.DataFrame({"age": AGE})
    with pytest.raises(ValueError, match="by position or by label"):
        km.fit(data, design=table)
    by_label = km.fit(data, design=table.rename_axis("id")).coefficients
    assert by_label.equals(km.fit(data, design={"age": AGE[SHUFFLED]}).coefficients)


@pytest.mark.parametrize("kind", [float, str])
def test_one_word_among_numbers_is_refused(kind):
    ages = [*map(kind, 20 + np.arange(COUNT - 1) % 15), "unknown"]
    with pytest.raises(ValueError, match=r"'age' has .*'unknown' among"):
        km.fit(Y, design={"age": ages})


@pytest.mark.parametrize(
    ("design", "named"),
    [
        (np.column_stack([AGE, np.full(COUNT, 5)]), "'x1' is always 5"),
        (np.column_stack([AGE, 32 + 1.8 * AGE]), "'x0'.*'x1' is constant"),
    ],
)
def test_an_unnamed_covariate_never_takes_the_place_of_the_intercept(design, named):
    with pytest.raises(ValueError, match=named):
        km.fit(Y, design=design)


def test_a_column_of_ones_that_is_called_so_is_the_intercept():
    posterior = km.fit(Y, design={"const": np.ones(COUNT), "age": AGE})
    assert_allclose(posterior.coefficients, least_squares(AGE))
