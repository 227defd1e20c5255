"""The design of an R formula, with a row for every cell of every observation.

A *variable* is an array that broadcasts to `(n, *dims)`: of floats with NaN where it has no value,
or of a factor's texts with "" there. formulaic codes the variables, and runs each of a formula's
calls as Python. It therefore never sees a name in backticks, which an alias replaces, and a formula
from a file is applied only if its syntax tree holds nothing but what is listed here.
"""

import ast
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.linalg

from kronmanifold._types import Array, Data, Dims

from .covariates import as_covariate
from .design import INTERCEPT
from .labels import Labels, coordinate_values, is_data_array, level_texts, some

# The most numbers in a design, and in the q×q matrices of all the observations: 800 MB.
MOST_ENTRIES = 10**8
_MOST_LEVELS = 1000
_ROUNDING = 1e-12

_QUOTED_NAME = re.compile("`([^`]*)`")
_ALIAS = re.compile(r"_quoted_(\d+)_")
_FUNCTIONS = ("log", "log2", "log10", "exp")
_NUMPY_FUNCTIONS = (*_FUNCTIONS, "log1p", "sqrt", "abs", "sin", "cos", "minimum", "maximum")
_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly", "SAS")
_TRANSFORMS = {
    *("C", "I", "center", "scale", "poly", "bs", "cr", "cs", "cc", "Treatment", "Sum", "np.pi"),
    *_FUNCTIONS,
    *(f"np.{name}" for name in _NUMPY_FUNCTIONS),
    *(f"contr.{name}" for name in _CONTRASTS),
}
# Within a call, these names are formulaic's although they are not called.
_NAMESPACES = ("np", "contr", "Sum", "Treatment", "Helmert", "Diff", "Poly")
_PLAIN_SYNTAX = (
    *(ast.Expression, ast.Name, ast.Load, ast.List, ast.Tuple, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)

Variables = Mapping[str, Array]


def _in_days(column: Any) -> Any:
    """Dates and durations as numbers of days, and any other column as it is."""
    import pandas

    if getattr(getattr(column, "dtype", None), "kind", None) not in ("M", "m", "O"):
        return column
    times = pandas.Index(column).infer_objects()
    if isinstance(times, pandas.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pandas.DatetimeIndex):
        times = pandas.to_datetime(times, utc=True) - pandas.Timestamp("1970-01-01", tz="UTC")
    if isinstance(times, pandas.TimedeltaIndex):
        return np.asarray(times / pandas.Timedelta(days=1))
    return column


def as_variable(name: str, column: Any) -> tuple[Array, Sequence[str] | None]:
    """A variable in the shape of its column, and any declared levels."""
    shape = np.shape(column)
    if len(shape) != 1:
        column = np.ravel(column)
    covariate = as_covariate(name, _in_days(column))
    if covariate.is_factor:
        values = np.where(covariate.is_missing, "", covariate.values)
    else:
        values = np.where(covariate.is_missing, np.nan, covariate.values.astype(float))
    return values.reshape(shape), covariate.declared


def _is_factor(variable: Array) -> bool:
    return variable.dtype.kind == "U"


def _coordinate(name: str, data: Data, labels: Labels) -> tuple[Array, Sequence[str] | None]:
    """A mode or a coordinate of the data as a variable, and any declared levels."""
    modes = [labels.name(mode) for mode in range(len(labels.dims))]
    coordinates = {str(key): one for key, one in data.coords.items()} if is_data_array(data) else {}
    if name in coordinates:
        along = list(map(str, coordinates[name].dims))
        flat = coordinates[name]
        if flat.ndim != 1:
            flat = type(data)(flat.values.ravel(), attrs=flat.attrs)
        values, declared = as_variable(name, coordinate_values(flat))
        values = values.reshape(coordinates[name].shape)
    elif name in modes:
        along = [name]
        values, declared = as_variable(name, labels.or_positions(modes.index(name)))
    else:
        known = some(list(map(repr, dict.fromkeys([*modes, *coordinates]))), 20)
        raise ValueError(
            f"The formula names {name!r}, which is no mode or coordinate of the data. Those are: "
            f"{known}. Put backticks around a name that has spaces or signs."
        )
    if name in modes and _is_factor(values):
        declared = declared or values.tolist()
    axes = [[labels.sample, *modes].index(dim) for dim in along]
    padded = values.reshape(values.shape + (1,) * (1 + len(modes) - values.ndim))
    return np.moveaxis(padded, range(len(axes)), axes), declared


@contextmanager
def _explained(text: str) -> Iterator[None]:
    """A context in which formulaic's errors become ours, and a value that is not finite passes."""
    from formulaic.errors import FormulaicError

    try:
        with np.errstate(all="ignore"):
            yield
    except (FormulaicError, SyntaxError) as error:
        cause = _unaliased(str(error).splitlines()[0], text)
        if "`|`" in cause:
            cause = "the cells' covariance takes the place of random effects. See also cluster=."
        raise ValueError(f"The formula {text!r} cannot be applied: {cause}") from None


def _unaliased(phrase: str, text: str) -> str:
    """A phrase of formulaic's, with the names that the formula `text` has in backticks."""
    quoted = {str(index): name for index, name in enumerate(_QUOTED_NAME.findall(text))}
    return _ALIAS.sub(lambda alias: quoted.get(alias[1], alias[0]), phrase)


@lru_cache
def _parsed(text: str) -> Any:
    """formulaic's terms of a formula. Parsing evaluates nothing."""
    import formulaic

    quoted = _QUOTED_NAME.findall(text)
    aliased = _QUOTED_NAME.sub(lambda name: f"_quoted_{quoted.index(name[1])}_", text)
    with _explained(text):
        terms = formulaic.Formula(aliased)
    if not isinstance(terms, formulaic.SimpleFormula) or not (len(terms) and text.strip()):
        raise ValueError(
            "formula must be the right-hand side of an R formula, with at least one term and no "
            f"response or '|', as in 'baseline + arm * visit'. It is {text!r}."
        )
    return terms


def _syntax(factor: Any) -> list[ast.AST]:
    """The nodes of one factor of a term, such as `arm` or `center(age)`."""
    if factor.eval_method.value == "lookup":
        return [ast.Name(factor.expr)]
    return list(ast.walk(ast.parse(factor.expr, mode="eval")))


def _aliases(factors: Sequence[Any]) -> list[str]:
    """The names in some factors that stand for variables, and not for transforms."""
    names = []
    for factor in factors:
        nodes = _syntax(factor)
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        bare = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
        names += [name for name in bare if len(nodes) == 1 or name not in _NAMESPACES]
    return list(dict.fromkeys(names))


def _factors_of(terms: Any) -> list[Any]:
    return list(dict.fromkeys(factor for term in terms for factor in term.factors))


def variables(text: str) -> list[str]:
    """The names of a formula's variables."""
    return [_unaliased(alias, text) for alias in _aliases(_factors_of(_parsed(text)))]


def _is_listed(node: ast.AST) -> bool:
    """Whether a formula from a file may hold this piece of syntax."""
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) in _TRANSFORMS
    if isinstance(node, ast.Attribute):
        return ast.unparse(node) in _TRANSFORMS
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        # formulaic pastes the text of a call into code, between quotes.
        return node.value.isprintable() and not set(node.value) & set("'\"\\`")
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float | None)
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    if isinstance(node, ast.Name):
        return not node.id.startswith("__")
    return isinstance(node, _PLAIN_SYNTAX)


def _as_json(value: Any) -> Any:
    return {"array": value.tolist()} if isinstance(value, np.ndarray) else value.item()


def _from_json(entries: dict[str, Any]) -> Any:
    """An array that `_as_json` wrote, or a dict with its whole numbers as keys again."""
    if list(entries) == ["array"] and isinstance(entries["array"], list | float):
        return np.array(entries["array"])
    return {int(key) if key.isdigit() else key: value for key, value in entries.items()}


def _in_cells(matrix: Array, is_known: Array) -> Array:
    """The rows of the known cells in their places, with NaN for any other or any not finite."""
    design = np.full((*is_known.shape, matrix.shape[1]), np.nan)
    design[is_known] = matrix
    design[~np.isfinite(design).all(axis=-1)] = np.nan
    return design


def _entries(count: int, cells: int, columns: int) -> int:
    return count * max(cells, columns) * columns


def check_size(count: int, cells: int, columns: int) -> None:
    """Refuse a design that is past the limit."""
    entries = _entries(count, cells, columns)
    if entries > MOST_ENTRIES:
        raise ValueError(
            f"A formula of {columns:,} or more columns, for {count:,} observations of {cells:,} "
            f"cells, needs {entries:.2g} numbers, and the limit is {MOST_ENTRIES:.0e}. Use fewer "
            "terms, or design= and pool_mean=, which need no row for each cell."
        )


@dataclass(frozen=True)
class Formula:
    """The coding of a formula as it was fitted. Its fields are those of a saved posterior.

    Attributes:
        text: The formula.
        levels: Each variable's texts in the order of their coding, or None if it holds numbers.
        names: The names of the design's q columns.
        terms: The variables of each term, by the term's name. The intercept is not among them.
        columns: The positions of each term's columns.
        factors: The levels of each variable that is coded as a factor, with the reference first.
        means: The mean of each other variable, over the observed cells.
        values: For each of those, observed values that determine any curve of its transforms.
        state: What the transforms learned from the data, such as centres and knots, in JSON.
        is_from_file: Whether it was loaded, and so may hold only the listed syntax.
    """

    text: str
    levels: Mapping[str, Sequence[str] | None]
    names: Sequence[str] = ()
    terms: Mapping[str, Sequence[str]] = field(default_factory=dict)
    columns: Mapping[str, Sequence[int]] = field(default_factory=dict)
    factors: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    means: Mapping[str, float] = field(default_factory=dict)
    values: Mapping[str, Sequence[float]] = field(default_factory=dict)
    state: str = ""
    is_from_file: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_spec"}

    def unlisted(self) -> list[str]:
        """The parts of the formula that would not be run from a file."""
        return [
            _unaliased(factor.expr, self.text)
            for factor in _factors_of(_parsed(self.text))
            if not all(map(_is_listed, _syntax(factor)))
        ]

    def _check_trusted(self) -> None:
        if self.is_from_file and (unlisted := self.unlisted()):
            raise ValueError(
                f"The saved formula holds {unlisted[0]!r}, which is not among the transforms that "
                "are run from a file, so it takes no new data. Make that a coordinate of the data, "
                "and fit again."
            )

    @cached_property
    def _spec(self) -> Any:
        """formulaic's own form of the coding."""
        from formulaic import ModelSpec
        from formulaic.parser.types import Factor

        self._check_trusted()
        terms = _parsed(self.text)
        state = json.loads(self.state, object_hook=_from_json)
        encoders = {
            expression: (Factor.Kind.CATEGORICAL, {"categories": levels})
            for expression, levels in state["levels"]
        }
        return ModelSpec(
            terms, na_action="ignore", transform_state=state["transforms"], encoder_state=encoders
        )

    def _codes(self, name: str, variable: Array) -> Array:
        """A variable's numbers or, if it was fitted as text, the positions of its levels."""
        known = self.levels[name] or self.factors.get(name)
        if self.levels[name] is None and _is_factor(variable):
            raise ValueError(f"The formula's {name!r} has text, where the fit's had numbers.")
        if known is None:
            return variable
        distinct, inverse = np.unique(variable, return_inverse=True)
        code_of = {text: code for code, text in enumerate(level_texts(np.array(known)))}
        has_value = distinct != "" if _is_factor(distinct) else ~np.isnan(distinct)
        codes = np.full(len(distinct), np.nan)
        texts = level_texts(distinct[has_value])
        for index, text in zip(np.flatnonzero(has_value), texts, strict=True):
            if text not in code_of:
                raise ValueError(f"The formula's {name!r} has {text!r}, which the fit's did not.")
            codes[index] = code_of[text]
        return codes[inverse].reshape(variable.shape) if self.levels[name] else variable

    def table(self, variables: Variables, shape: Dims) -> tuple[Any, Array]:
        """formulaic's DataFrame of the cells that have every variable, and the mask of those."""
        import pandas

        self._check_trusted()
        absent = [name for name in self.levels if name not in variables]
        if absent:
            raise ValueError(f"The formula needs the variable {absent[0]!r}, which was not given.")
        codes = {
            name: np.broadcast_to(self._codes(name, variables[name]), shape) for name in self.levels
        }
        is_known = np.ones(shape, bool)
        for column in codes.values():
            is_known &= ~np.isnan(column)
        table = {}
        for alias in _aliases(_factors_of(_parsed(self.text))):
            name = _unaliased(alias, self.text)
            table[alias] = codes[name][is_known]
            if levels := self.levels[name]:
                table[alias] = pandas.Categorical.from_codes(table[alias].astype(int), list(levels))
        return pandas.DataFrame(table, index=range(np.count_nonzero(is_known))), is_known

    def coded(self, table: Any, output: str = "numpy") -> Any:
        """formulaic's matrix of a `table`."""
        spec = self._spec
        with _explained(self.text):
            return spec.get_model_matrix(table, context={}, output=output)

    def rows(self, variables: Variables, shape: Dims) -> Array:
        """The design, of shape `(*shape, q)`. It is NaN in a cell that lacks a variable."""
        table, is_known = self.table(variables, shape)
        matrix = self.coded(table) if len(table) else np.zeros((0, len(self.names)))
        return _in_cells(matrix, is_known)

    def matrix(self, table: Any) -> Array:
        """The design of a DataFrame that has a column for each variable, of shape `(rows, q)`."""
        given = [name for name in self.levels if name in table]
        variables = {name: as_variable(name, table[name])[0] for name in given}
        return self.rows(variables, (len(table),))


def _observed(name: str, variable: Array, is_seen: Array, labels: Labels, rows: Array) -> Array:
    """The mask of a variable's entries that serve an observed cell. Each must have a value."""
    is_lacking = is_seen & (variable == "" if _is_factor(variable) else np.isnan(variable))
    if is_lacking.any():
        raise ValueError(
            f"The formula's {name!r} is missing or infinite in {_place(is_lacking, labels, rows)}, "
            "which is observed. Fill it in, or set that cell to NaN."
        )
    spanned = tuple(axis for axis, size in enumerate(variable.shape) if size == 1)
    return np.asarray(is_seen.any(spanned, keepdims=True))


def _place(mask: Array, labels: Labels, rows: Array) -> str:
    """The first cell of a mask over the observations `rows`, for a message."""
    row, *cell = map(int, np.unravel_index(mask.argmax(), mask.shape))
    observation = labels.describe_observation(int(rows[row]))
    return f"observation {observation}, {labels.describe_cell(cell)}"


def _check_levels(name: str, levels: Sequence[Any]) -> None:
    if not 1 < len(levels) <= _MOST_LEVELS:
        raise ValueError(
            f"The formula's factor {name!r} has {len(levels):,} levels, and needs from 2 to "
            f"{_MOST_LEVELS:,}. Drop it or, if it is a quantity, make it numbers."
        )


def _coded_calls(text: str, table: Any) -> Any:
    """formulaic's matrix of each call in a formula alone. It is sparse, and so never large."""
    import formulaic
    from formulaic.parser.types import Term

    factors = _factors_of(_parsed(text))
    calls = [Term([one]) for one in factors if one.eval_method.value == "python"]
    # With the intercept, each factor leaves out its reference.
    terms = formulaic.SimpleFormula([*formulaic.Formula("1"), *calls])
    spec = formulaic.ModelSpec(terms, output="sparse", na_action="ignore")
    with _explained(text):
        return spec.get_model_matrix(table, context={})


def _with_state(formula: Formula, table: Any, spec: Any) -> tuple[Formula, int]:
    """The formula with its `state` and `factors`, and a bound on the number of its columns."""
    text = formula.text
    factors = {name: levels for name, levels in formula.levels.items() if levels}
    widths = {name: len(levels) for name, levels in factors.items()}
    categories = []
    for call, columns in spec.term_indices.items():
        expression = call.factors[0].expr
        name = _unaliased(expression, text)
        widths[name] = len(columns) + 1
        _, state = spec.encoder_state.get(expression, (None, {}))
        if "categories" not in state:
            continue
        levels = np.array(state["categories"]).tolist()
        _check_levels(name, levels)
        if all(isinstance(level, float) and level.is_integer() for level in levels):
            levels = list(map(int, levels))
        categories.append((expression, levels))
        if of_variable := re.match(r"C\((\w+)[,)]", expression):
            alias = of_variable[1]
            if left_out := sorted(set(table[alias]) - set(levels)):
                raise ValueError(f"The levels of {name} leave out {left_out[0]!r}, which occurs.")
            reference = state["contrasts"].contrasts.get_drop_field(levels, reduced_rank=False)
            others_later = sorted(levels, key=lambda level: level != reference)
            factors[_unaliased(alias, text)] = others_later
    most_columns = sum(
        math.prod(widths.get(_unaliased(one.expr, text), 1) for one in term.factors)
        for term in _parsed(text)
    )
    state = json.dumps({"levels": categories, "transforms": spec.transform_state}, default=_as_json)
    return replace(formula, state=state, factors=factors), most_columns


def _check_rowwise(formula: Formula, table: Any, matrix: Array) -> None:
    """Refuse a transform that looks at other rows, since new data would change its meaning.

    The listed transforms remember what they learned. Any other must code the lower and the upper
    half of each variable as it coded them among the rest.
    """
    if not formula.unlisted():
        return
    rounding = _ROUNDING * np.abs(np.nan_to_num(matrix, posinf=0, neginf=0)).max(axis=0)
    for alias in table:
        for half in np.array_split(np.argsort(table[alias].to_numpy()), 2):
            alone = formula.coded(table.iloc[half])
            if not np.isclose(alone, matrix[half], atol=rounding, equal_nan=True).all():
                raise ValueError(
                    f"In {some(formula.unlisted())}, a cell's value depends on other cells, so it "
                    "cannot be applied to new data. Use center() or scale(), or compute it "
                    "yourself and make it a coordinate."
                )


def _with_names(formula: Formula, spec: Any) -> Formula:
    """The formula with its `names`, `terms` and `columns`, from those of formulaic's matrix."""
    text = formula.text
    names = [name.replace("[T.", "[") for name in spec.column_names]
    terms = {}
    columns = {}
    for term, positions in spec.term_indices.items():
        if term.degree:
            name = _unaliased(str(term), text)
            terms[name] = [_unaliased(alias, text) for alias in _aliases(term.factors)]
            columns[name] = positions
    names = [INTERCEPT if name == "Intercept" else _unaliased(name, text) for name in names]
    return replace(formula, names=names, terms=terms, columns=columns)


def _spanning_values(formula: Formula, name: str, values: Array, calls: Any, rows: Array) -> Array:
    """As few of a variable's values, from those rows of the `calls`, as determine its curves."""
    distinct, firsts = np.unique(values, return_index=True)
    columns = [
        column
        for call, own in calls.model_spec.term_indices.items()
        if name in (_unaliased(alias, formula.text) for alias in _aliases(call.factors))
        for column in own
    ]
    curves = np.column_stack([distinct, calls[:, columns].toarray()[rows[firsts]]])
    spreads = np.ptp(curves, axis=0)
    curves = (curves - curves.mean(axis=0)) / np.where(spreads > 0, spreads, 1)
    basis = np.column_stack([np.ones(len(curves)), curves])
    _, pivots = scipy.linalg.qr(basis.T, mode="r", pivoting=True)
    return np.sort(distinct[pivots[: basis.shape[1]]])


def fitted_formula(
    text: str, data: Data, labels: Labels, rows: Array, is_seen: Array
) -> tuple[Formula, Array, Variables]:
    """Fit a formula's coding to the observations `rows`, whose observed cells are `is_seen`.

    Returns:
        The coding; the design, of shape `(n, *dims, q)`, which is NaN only in missing cells; and
        those variables that are the same for every observation.
    """
    arrays = {}
    levels: dict[str, list[str] | None] = {}
    of_modes = {}
    for name in variables(text):
        variable, declared = _coordinate(name, data, labels)
        is_coordinate = is_data_array(data) and name in data.coords
        is_of_modes = not (is_coordinate and labels.sample in data.coords[name].dims)
        variable = variable if is_of_modes else variable[rows]
        is_used = _observed(name, variable, is_seen, labels, rows)
        levels[name] = None
        if _is_factor(variable):
            used = set(variable[is_used].tolist())
            in_order = dict.fromkeys(declared or sorted(used))
            levels[name] = [level for level in in_order if level in used]
            _check_levels(name, list(used))
            variable = np.where(np.isin(variable, list(used)), variable, "")
        arrays[name] = variable
        if is_of_modes:
            of_modes[name] = variable

    formula = Formula(text, levels)
    table, is_known = formula.table(arrays, is_seen.shape)
    calls = _coded_calls(text, table)
    formula, most_columns = _with_state(formula, table, calls.model_spec)
    cells = is_seen[0].size
    if _entries(len(rows), cells, most_columns) > MOST_ENTRIES:
        check_size(len(rows), cells, formula.coded(table[:1], "sparse").shape[1])
    matrix = formula.coded(table)
    _check_rowwise(formula, table, matrix)
    design = _in_cells(matrix, is_known)
    is_lacking = is_seen & np.isnan(design[..., 0])
    if is_lacking.any():
        raise ValueError(
            f"The formula {text!r} is not finite in {_place(is_lacking, labels, rows)}, as the log "
            "of zero is not. Change the transform, or set that cell to NaN."
        )
    observed = {
        name: np.broadcast_to(variable, is_seen.shape)[is_seen]
        for name, variable in arrays.items()
        if name not in formula.factors
    }
    seen_rows = np.flatnonzero(is_seen[is_known])
    formula = replace(
        _with_names(formula, matrix.model_spec),
        means={name: float(values.mean()) for name, values in observed.items()},
        values={
            name: _spanning_values(formula, name, values, calls, seen_rows).tolist()
            for name, values in observed.items()
        },
    )
    return formula, design, of_modes
