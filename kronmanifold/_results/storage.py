"""A posterior as one `.npz` file, with no pickle. `docs/format.md` describes the format."""

import io
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from kronmanifold._archive import Archive, read_archive, require
from kronmanifold._data.saved_labels import load_labels, save_labels
from kronmanifold._deferred import Deferred
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._model.exact import DISTRIBUTIONS
from kronmanifold._model.family import Family
from kronmanifold._model.metadata import Metadata, Subspace
from kronmanifold._model.model import FAMILIES
from kronmanifold._model.noise import load_noise
from kronmanifold._model.report import Report
from kronmanifold._model.solution import Step
from kronmanifold._model.tails import saved_tails
from kronmanifold._structures.registry import (
    load_factors,
    load_structures,
    save_factors,
    save_structures,
)
from kronmanifold._structures.uncertainty import ParameterUncertainty
from kronmanifold._types import Array, Dims, FilePath
from kronmanifold._variational.bound import Terms

from .fitted import Fitted, Jackknife, Spreads
from .saved_mean import load_mean, save_mean
from .shared_mean import SharedMean
from .suitability import Discrepancy, Suitability

# The least value of a number that must be positive.
_TINY = 1e-300


def _by_mode(name: str, arrays: Sequence[Array | None]) -> dict[str, Array | None]:
    return {f"{name}_{mode}": array for mode, array in enumerate(arrays)}


def write_fit(path: FilePath | BinaryIO, fitted: Fitted) -> None:
    """Write to a path, or to a binary file that is open for writing, which is left open."""
    distribution = fitted.distribution
    metadata = fitted.metadata
    jackknife = fitted.jackknife
    header = {
        "family": distribution.name,
        "count": metadata.count,
        "n": metadata.residual_df,
        "separability": distribution.separability,
        "tail_df": distribution.tails.saved_df(),
        "jackknife_groups": None if jackknife is None else jackknife.groups,
        "jackknife_df": None if jackknife is None else jackknife.spreads.get().df,
        "suitability": fitted.suitability._asdict(),
        "report": {"elbo": distribution.elbo, **fitted.report._asdict()},
        "dfs": list(distribution.dfs),
        "prior_dfs": list(distribution.prior_dfs),
        "added_dfs": list(distribution.added_dfs),
    }
    if metadata.cluster_count:
        header["clusters"] = metadata.cluster_count
    saved = Archive(header, {"cell_counts": metadata.cell_counts, "weights": fitted.weights})
    saved.arrays |= _by_mode("kept", metadata.subspace.kept)
    saved.arrays |= _by_mode("embedding", metadata.subspace.embeddings)
    saved.arrays |= _by_mode("pair_information", metadata.pair_information)
    saved.arrays |= _by_mode("partial_information", metadata.partial_information)
    if jackknife is not None:
        saved.arrays |= _by_mode("jackknife", jackknife.spreads.get().plain)
        saved.arrays |= _by_mode("partial_jackknife", jackknife.spreads.get().partial)
    save_labels(saved, metadata.labels)
    save_factors(saved, "root", distribution.centre.factors)
    save_structures(saved, distribution.parameters)
    save_mean(saved, fitted.mean)
    distribution.save_covariance(saved)
    if distribution.noise:
        distribution.noise.save(saved)
    saved.write(path)


def _upgrade(saved: Archive) -> None:
    """Add to a file of an earlier version what the later ones state, as far as that is known."""
    version = saved.arrays["format_version"]
    header = saved.header
    if version <= 1:
        count = header["count"]
        spent = int(header["mean_is_estimated"])
        header |= dict.fromkeys(["tail_df", "jackknife_groups", "design", "observations"])
        header |= {"n": count - spent, "pooled": [], "structures": []}
        names = [f"levels_{mode}" for mode in range(len(header["dims"]))]
        header["levels"] = ["array" if name in saved.arrays else None for name in names]
        saved.arrays["inverse_gram"] = np.array([[spent / count]])
        saved.arrays["weights"] = np.ones(int(count))
    if version <= 2:  # It kept too little of the design for Satterthwaite's formula.
        header["mean_method"] = (
            "an earlier release's method, whose degrees of freedom are too many for a small group"
        )
    if version <= 3:
        groups = header["jackknife_groups"]
        header["jackknife_df"] = groups and [groups - 1] * len(header["dims"])
        header["suitability"] = Suitability(header["separability"])._asdict()


def _positive(saved: Archive, key: str) -> float:
    """A positive number of the header. A whole one stays an integer, as it was written."""
    [number] = saved.numbers(key, 1, least=_TINY)
    return saved.header[key] if isinstance(saved.header[key], int) else number


def _subspace(saved: Archive, dims: Dims) -> Subspace:
    kept = []
    embeddings = []
    for mode, size in enumerate(dims):
        levels = saved.array(f"kept_{mode}", [None])
        require(np.array_equal(levels, np.intersect1d(levels, range(size))), "kept is invalid")
        embedding = None
        if len(levels) < size:
            embedding = saved.array(f"embedding_{mode}", [size, len(levels)])
        kept.append(levels)
        embeddings.append(embedding)
    return Subspace(kept, embeddings)


def _with_missing(saved: Archive, metadata: Metadata) -> Metadata:
    """The metadata of missing values. A file with any of its arrays must have them all."""
    if not any(name.startswith(("cell_counts", "pair_information")) for name in saved.arrays):
        return metadata
    dims = metadata.labels.dims
    shares: list[Array | None] = [None] * len(dims)
    for mode in metadata.reducible_modes:
        shares[mode] = saved.array(f"pair_information_{mode}", [dims[mode], dims[mode]])
    of_partials: list[Array | None] = [None] * len(dims)
    for mode, size in enumerate(dims):
        if f"partial_information_{mode}" in saved.arrays:
            of_partials[mode] = saved.array(f"partial_information_{mode}", [size, size])
    return replace(
        metadata,
        cell_counts=saved.array("cell_counts", dims),
        pair_information=shares,
        partial_information=of_partials,
    )


def _distribution(
    saved: Archive, metadata: Metadata, parameters: Sequence[ParameterUncertainty | None]
) -> Family:
    """The distribution of Σ, which must have a mean."""
    header = saved.header
    require(header["family"] in FAMILIES, "its family is unknown")
    family = DISTRIBUTIONS[header["family"]]
    ranks = metadata.subspace.ranks
    centre = Kronecker(load_factors(saved, "root", ranks))
    noise = load_noise(saved, metadata.subspace, metadata.structured_modes)
    terms = Terms(centre, None if noise is None or noise.is_at_boundary else noise.covariance)
    length = len(header["dfs"])
    dfs = saved.numbers("dfs", length)
    tail_df = None if header["tail_df"] is None else float(_positive(saved, "tail_df"))
    distribution = family(
        centre=centre,
        covariance=family.load_covariance(saved, terms),
        noise=noise,
        dfs=dfs,
        prior_dfs=saved.numbers("prior_dfs", length),
        added_dfs=saved.numbers("added_dfs", length),
        elbo=header["report"]["elbo"],
        separability=header["separability"],
        tails=saved_tails(tail_df),
        parameters=parameters,
    )
    for mode in range(len(ranks)):
        index, order = distribution.wishart_of(mode)
        require(not order or dfs[index] > order + 1, f"dfs is {dfs}")
    return distribution


def _report(saved: Archive) -> Report:
    fields = dict(saved.header["report"])
    del fields["elbo"]  # It is the distribution's.
    fields["history"] = [Step(*step) for step in fields["history"]]
    return Report(**fields)


def _jackknife(saved: Archive, distribution: Family, dims: Dims) -> Jackknife | None:
    groups = saved.header["jackknife_groups"]
    if not groups:
        return None
    spreads = []
    partial_spreads = []
    for mode, size in enumerate(dims):
        uncertainty = distribution.parameters_of(mode)
        shape = (size, size) if uncertainty is None else (groups, len(uncertainty.values))
        spreads.append(saved.array(f"jackknife_{mode}", shape))
        name = f"partial_jackknife_{mode}"
        partial_spreads.append(saved.array(name, [size, size]) if name in saved.arrays else None)
    df = saved.numbers("jackknife_df", len(dims), least=_TINY)
    return Jackknife(groups, Deferred.known(Spreads(spreads, partial_spreads, df)))


def _suitability(saved: Archive, dims: Dims) -> Suitability:
    figures = saved.header["suitability"]
    if figures["pearson_gap"] is None:
        return Suitability(figures["separability"])
    pair = Discrepancy(*figures["pearson_gap"])
    require(0 <= pair.first < pair.second < dims[pair.mode], f"pearson_gap is {pair}")
    return Suitability(figures["separability"], pair)


def _decode(saved: Archive) -> Fitted:
    """The posterior in a file of any version up to this one."""
    _upgrade(saved)
    labels = load_labels(saved)
    subspace = _subspace(saved, labels.dims)
    structures, parameters = load_structures(saved, subspace.ranks)
    metadata = Metadata(
        labels=labels,
        subspace=subspace,
        structures=structures,
        count=_positive(saved, "count"),
        residual_df=_positive(saved, "n"),
        cluster_count=int(_positive(saved, "clusters")) if "clusters" in saved.header else None,
    )
    metadata = _with_missing(saved, metadata)
    distribution = _distribution(saved, metadata, parameters)
    count = None if labels.observations is None else len(labels.observations)
    return Fitted(
        estimate=distribution,
        with_errors=Deferred.known(distribution),
        metadata=metadata,
        mean=load_mean(saved, metadata),
        report=_report(saved),
        weights=saved.array("weights", [count], may_miss=True),
        jackknife=_jackknife(saved, distribution, labels.dims),
        saved_suitability=_suitability(saved, labels.dims),
    )


def read_fit(path: FilePath | BinaryIO) -> Fitted:
    """Read from a path, or from a binary file that is open for reading, which is left open."""
    return read_archive(path, _decode)


def packed(fitted: Fitted) -> bytes | Fitted:
    """The fit in the saved format or, if that would lose something, the fit itself."""
    fitted = fitted.without_data()
    mean = fitted.mean
    if isinstance(mean, SharedMean) and not mean.formula.is_from_file and mean.formula.unlisted():
        return fitted
    file = io.BytesIO()
    try:
        write_fit(file, fitted)
        content = file.getvalue()
        # Reading it back now is what makes sure that the pickle will load.
        restored = read_fit(io.BytesIO(content))
    except Exception:  # A caller's own tails or structure can fail in any way.
        return fitted
    # Of a pandas Index whose type it does not know, the format keeps only the text.
    pairs = zip(_all_levels(fitted), _all_levels(restored), strict=True)
    is_whole = all(old.equals(new) for old, new in pairs if hasattr(old, "equals"))
    return content if is_whole else fitted


def unpacked(content: bytes | Fitted) -> Fitted:
    """Undo `packed`."""
    return read_fit(io.BytesIO(content)) if isinstance(content, bytes) else content


def _all_levels(fitted: Fitted) -> list[Any]:
    labels = fitted.metadata.labels
    return [labels.observations, *(labels.levels or ())]
