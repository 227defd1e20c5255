"""A posterior as one `.npz` file, with no pickle. `docs/format.md` describes the format."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import _archive as archive
from .._archive import Archive, require
from .._covariances.kronecker import Kronecker
from .._data.labels import Labels
from .._data.metadata import Metadata
from .._data.saved_labels import decode_index, encode_index
from .._data.subspace import Subspace
from .._factors.saving import load_factors, save_factors
from .._families import FAMILIES
from .._solvers.solve import Step
from .._structures.full import FullMode
from .._types import Dims, FilePath
from .fitted import Fitted
from .report import Report

_DFS = ("dfs", "prior_dfs", "added_dfs")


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


def write(path: FilePath, fitted: Fitted) -> None:
    law, metadata = fitted.law, fitted.metadata
    labels, levels = metadata.labels, metadata.labels.levels or ()
    header = {
        "family": law.name,
        "dims": labels.dims,
        "names": labels.names,
        "levels": [_describe(one) for one in levels],
        "sample": labels.sample,
        "count": metadata.count,
        "mean_is_estimated": metadata.count > metadata.n,
        "separability": law.separability,
        "report": {"elbo": law.elbo, **fitted.report._asdict()},
        **{key: list(getattr(law, key)) for key in _DFS},
    }
    saved = Archive(header, {"mean": fitted.mean, "cell_counts": metadata.cell_counts})
    by_mode = {
        "kept": metadata.subspace.kept,
        "embedding": metadata.subspace.embeddings,
        "levels": [one if isinstance(one, np.ndarray) else None for one in levels],
        "pair_information": metadata.pair_information,
    }
    for name, items in by_mode.items():
        saved.arrays |= {f"{name}_{mode}": item for mode, item in enumerate(items)}
    save_factors(saved, "root", law.centre.factors)
    law.save_mean(saved)
    saved.write(path)


def _subspace(saved: Archive, dims: Dims) -> Subspace:
    kept, embeddings = [saved.array(f"kept_{mode}", [None]) for mode in range(len(dims))], []
    for mode, (levels, size) in enumerate(zip(kept, dims, strict=True)):
        require(np.array_equal(levels, np.intersect1d(levels, range(size))), "kept is invalid")
        is_full = len(levels) == size
        embeddings.append(
            None if is_full else saved.array(f"embedding_{mode}", [size, len(levels)])
        )
    return Subspace(kept, embeddings)


def _metadata(saved: Archive) -> Metadata:
    header, labels = saved.header, _labels(saved)
    subspace = _subspace(saved, labels.dims)
    count = saved.numbers("count", 1, least=1e-300)[0] and header["count"]
    structures = list(map(FullMode, subspace.ranks))
    metadata = Metadata(labels, subspace, structures, count, count - header["mean_is_estimated"])
    if not any(name.startswith(("cell_counts", "pair_information")) for name in saved.arrays):
        return metadata
    shares = [
        saved.array(f"pair_information_{mode}", [size, size]) if structures[mode].is_full else None
        for mode, size in enumerate(labels.dims)
    ]
    return replace(
        metadata, cell_counts=saved.array("cell_counts", labels.dims), pair_information=shares
    )


def _decode(saved: Archive) -> Fitted:
    header, metadata, family = saved.header, _metadata(saved), FAMILIES[saved.header["family"]]
    centre = Kronecker(load_factors(saved, "root", metadata.subspace.ranks))
    dfs, priors, added = (saved.numbers(key, len(header["dfs"])) for key in _DFS)
    mean, report = family.load_mean(saved, centre), dict(header["report"])
    law = family(centre, mean, dfs, priors, added, report.pop("elbo"), header["separability"])
    report["history"] = [Step(*step) for step in report["history"]]
    means = saved.array("mean", metadata.labels.dims, gaps=metadata.cell_counts is not None)
    return Fitted(law, metadata, means, Report(**report))


def read(path: FilePath) -> Fitted:
    return archive.read(path, _decode)
