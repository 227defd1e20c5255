"""A posterior as one `.npz` file, with no pickle. `docs/format.md` describes the format."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from kronmanifold import _archive as archive
from kronmanifold._archive import Archive, require
from kronmanifold._data.saved_labels import load_labels, save_labels
from kronmanifold._inference.effects.saved_mean import load_mean, save_mean
from kronmanifold._inference.solving.solve import Step
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.factors.saving import load_factors, save_factors
from kronmanifold._matrices.structures.saving import load_structures, save_structures
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.dataset.subspace import Subspace
from kronmanifold._model.families import FAMILIES
from kronmanifold._model.tails.registry import saved_tails
from kronmanifold._types import Array, Dims, FilePath

from .fitted import Fitted, Jackknife
from .report import Report

_DFS = ("dfs", "prior_dfs", "added_dfs")


def _by_mode(name: str, items: Sequence[Array | None]) -> dict[str, Any]:
    return {f"{name}_{mode}": item for mode, item in enumerate(items)}


def write(path: FilePath | BinaryIO, fitted: Fitted) -> None:
    law, metadata, jackknife = fitted.distribution, fitted.metadata, fitted.jackknife
    header = {
        "family": law.name,
        "count": metadata.count,
        "n": metadata.freedom,
        "separability": law.separability,
        "tail_df": law.tails.saved_df(),
        "jackknife_groups": jackknife and jackknife.groups,
        "report": {"elbo": law.elbo, **fitted.report._asdict()},
        **{key: list(getattr(law, key)) for key in _DFS},
    }
    saved = Archive(header, {"cell_counts": metadata.cell_counts, "weights": fitted.weights})
    saved.arrays |= _by_mode("kept", metadata.subspace.kept)
    saved.arrays |= _by_mode("embedding", metadata.subspace.embeddings)
    saved.arrays |= _by_mode("pair_information", metadata.pair_information)
    saved.arrays |= _by_mode("jackknife", jackknife.spreads if jackknife else ())
    save_labels(saved, metadata.labels)
    save_factors(saved, "root", law.centre.factors)
    save_structures(saved, law.parameters)
    save_mean(saved, fitted.mean)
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


def _with_gaps(saved: Archive, metadata: Metadata) -> Metadata:
    if not any(name.startswith(("cell_counts", "pair_information")) for name in saved.arrays):
        return metadata
    dims, structures = metadata.labels.dims, metadata.structures
    shares = [
        saved.array(f"pair_information_{mode}", [size, size]) if structures[mode].is_full else None
        for mode, size in enumerate(dims)
    ]
    return replace(metadata, cell_counts=saved.array("cell_counts", dims), pair_information=shares)


def _from_version_1(saved: Archive) -> None:
    """Add what version 2 states, and version 1 left understood."""
    header, count = saved.header, saved.header["count"]
    spent = int(header["mean_is_estimated"])
    header |= dict.fromkeys(["tail_df", "jackknife_groups", "design", "observations"])
    header |= {"n": count - spent, "pooled": [], "structures": []}
    header["levels"] = [
        "array" if f"levels_{k}" in saved.arrays else None for k in range(len(header["dims"]))
    ]
    saved.arrays |= {"inverse_gram": np.array([[spent / count]]), "weights": np.ones(int(count))}


def _from_version_2(saved: Archive) -> None:
    """Version 2 named no method, and kept too little of the design for Satterthwaite's formula."""
    saved.header["mean_method"] = (
        "an earlier release's method, whose degrees of freedom are too many for a small group"
    )


def _decode(saved: Archive) -> Fitted:
    if saved.arrays["format_version"] == 1:
        _from_version_1(saved)
    if saved.arrays["format_version"] <= 2:
        _from_version_2(saved)
    header, labels, family = saved.header, load_labels(saved), FAMILIES[saved.header["family"]]
    subspace = _subspace(saved, labels.dims)
    structures, parameters = load_structures(saved, subspace.ranks)
    count, n = (saved.numbers(key, 1, least=1e-300)[0] and header[key] for key in ("count", "n"))
    metadata = _with_gaps(saved, Metadata(labels, subspace, structures, count, n))

    centre, report = Kronecker(load_factors(saved, "root", subspace.ranks)), dict(header["report"])
    dfs, priors, added = (saved.numbers(key, len(header["dfs"])) for key in _DFS)
    tail_df = None if header["tail_df"] is None else saved.numbers("tail_df", 1, 1e-300)[0]
    facts = report.pop("elbo"), header["separability"], saved_tails(tail_df), parameters
    law = family(centre, family.load_mean(saved, centre), dfs, priors, added, *facts)
    for index, order in map(law.wishart_of, range(len(structures))):
        require(not order or dfs[index] > order + 1, f"dfs is {dfs}")
    report["history"], jackknife = [Step(*step) for step in report["history"]], None
    if groups := header["jackknife_groups"]:
        own = map(law.parameters_of, range(len(structures)))
        shapes = [
            (groups, len(one.values)) if one else (d, d)
            for one, d in zip(own, labels.dims, strict=True)
        ]
        jackknife = Jackknife(
            groups, [saved.array(f"jackknife_{k}", shape) for k, shape in enumerate(shapes)]
        )
    weights = saved.array(
        "weights", [None if labels.observations is None else len(labels.observations)], gaps=True
    )
    return Fitted(law, metadata, load_mean(saved, metadata), Report(**report), weights, jackknife)


def read(path: FilePath | BinaryIO) -> Fitted:
    return archive.read(path, _decode)
