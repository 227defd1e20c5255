"""A posterior as one `.npz` file, with no pickle. `docs/format.md` describes the format."""

import math
from typing import Any

import numpy as np

from .._data.labels import Labels
from .._data.layout import Layout
from .._data.saved_labels import decode_index, encode_index
from .._data.subspace import Subspace
from .._linalg.covariance import Covariance
from .._linalg.kronecker import KroneckerMatrix
from .._linalg.low_rank import KroneckerPlusLowRank
from .._linalg.roots import Cholesky
from .._types import Array, FilePath
from . import archive
from .archive import Archive, require
from .laws import LAWS, Law
from .report import Report, Step


def _describe(levels: Any) -> Any:
    if levels is None:
        return None
    return "array" if isinstance(levels, np.ndarray) else encode_index(levels)


def _labels(saved: Archive) -> Labels:
    header = saved.header
    dims = tuple(map(int, saved.numbers("dims", len(header["dims"]), least=1)))
    if not header["names"]:
        return Labels(dims)
    arrays = [saved.arrays.get(f"levels_{mode}") for mode in range(len(dims))]
    kinds = header.get("levels") or [None if array is None else "array" for array in arrays]
    levels = tuple(
        saved.arrays[f"levels_{mode}"] if kind == "array" else kind and decode_index(kind)
        for mode, kind in enumerate(kinds)
    )
    for name, one, size in zip(header["names"], levels, dims, strict=True):
        require(one is None or one.shape == (size,), f"the labels of {name} do not fit it")
    return Labels(dims, tuple(header["names"]), levels, header["sample"])


def _encode(law: Law, layout: Layout, report: Report) -> Archive:
    levels = layout.labels.levels or ()
    header = {
        "levels": [_describe(one) for one in levels],
        "family": law.family,
        "dims": layout.labels.dims,
        "names": layout.labels.names,
        "sample": layout.labels.sample,
        "count": layout.count,
        "mean_is_estimated": layout.mean_is_estimated,
        "dfs": list(law.dfs),
        "prior_dfs": list(law.prior_dfs),
        "added_dfs": list(law.added_dfs),
        "separability": law.separability,
        "report": report._asdict(),
    }
    arrays: dict[str, Any] = {"mean": layout.mean}
    arrays["cell_counts"] = layout.cell_counts
    by_mode = {
        "root": [root.root for root in law.centre._roots],
        "kept": layout.subspace.kept,
        "embedding": layout.subspace.embeddings,
        "levels": [one if isinstance(one, np.ndarray) else None for one in levels],
        "pair_information": layout.pair_information,
    }
    if isinstance(law.mean, KroneckerPlusLowRank):
        by_mode["base"] = [root.root for root in law.mean._base._roots]
        arrays |= {"directions": law.mean._directions, "excess": law.mean._excess}
    for name, items in by_mode.items():
        arrays |= {f"{name}_{mode}": item for mode, item in enumerate(items or ())}
    return Archive(header, arrays)


def _decode(saved: Archive) -> tuple[Law, Layout, Report]:
    header, labels = saved.header, _labels(saved)
    dims = labels.dims
    kept = [saved.array(f"kept_{mode}", [None]) for mode in range(len(dims))]
    ranks = list(map(len, kept))

    def by_mode(name: str, rows: Any, columns: Any) -> list[Array]:
        shapes = enumerate(zip(rows, columns, strict=True))
        return [saved.array(f"{name}_{mode}", shape) for mode, shape in shapes]

    def kronecker(name: str) -> KroneckerMatrix:
        roots = by_mode(name, ranks, ranks)
        for root in roots:
            require(root.diagonal().min() > 0 and not np.triu(root, 1).any(), "a root is invalid")
        return KroneckerMatrix._from_roots(list(map(Cholesky, roots)))

    for levels, size in zip(kept, dims, strict=True):
        require(np.array_equal(levels, np.intersect1d(levels, range(size))), "kept is invalid")
    has_gaps = "cell_counts" in saved.arrays or "pair_information_0" in saved.arrays
    layout = Layout(
        labels,
        Subspace(kept, by_mode("embedding", dims, ranks)),
        saved.numbers("count", 1, least=1e-300)[0] and header["count"],
        saved.array("mean", dims, gaps=has_gaps),
        header["mean_is_estimated"],
        saved.array("cell_counts", dims) if has_gaps else None,
        by_mode("pair_information", dims, dims) if has_gaps else None,
    )
    centre = kronecker("root")
    mean: Covariance = centre
    if header["family"] == "exact":
        excess = saved.array("excess", [None])
        require((excess > -1).all(), "excess is below -1")
        directions = saved.array("directions", [len(excess), math.prod(ranks)])
        mean = KroneckerPlusLowRank(kronecker("base"), directions, excess)
    count = len(dims) if header["family"] == "mean-field" else 1
    dfs = [saved.numbers(key, count) for key in ("dfs", "prior_dfs", "added_dfs")]
    law = LAWS[header["family"]](centre, mean, dfs[0], dfs[1], dfs[2], header["separability"])
    report = Report(**header["report"])
    return law, layout, report._replace(history=[Step(*step) for step in report.history])


def write(path: FilePath, law: Law, layout: Layout, report: Report) -> None:
    _encode(law, layout, report).write(path)


def read(path: FilePath) -> tuple[Law, Layout, Report]:
    return archive.read(path, _decode)
