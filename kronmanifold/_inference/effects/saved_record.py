"""The record of a fit's data, in a saved posterior. A file may have none."""

import math

import numpy as np

from kronmanifold._archive import Archive, require
from kronmanifold._matrices.covariances.low_rank import KroneckerPlusLowRank
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.covariances.unstructured import Unstructured
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.families.exact_base import load_base, save_base
from kronmanifold._types import Dims

from .fingerprint import CellMoments
from .record import GapRecord, Record

# The record is an archive of its own within the posterior's: its arrays have this prefix.
_PREFIX = "record_"


def _save_covariance(part: Archive, covariance: Operator) -> None:
    """It is one root, or is held as the exact family's is: a base, and any part of low rank."""
    if isinstance(covariance, Unstructured):
        part.arrays["root"] = covariance.factor.root
        return
    if isinstance(covariance, KroneckerPlusLowRank):
        part.arrays["directions"] = covariance.directions
        part.arrays["excess"] = covariance.excess
        covariance = covariance.base
    save_base(part, covariance)


def _load_covariance(part: Archive, ranks: Dims) -> Operator:
    if "root" in part.arrays:
        root = part.array("root", [math.prod(ranks)] * 2)
        return Unstructured(Cholesky.from_array(root), ranks)
    base = load_base(part, ranks)
    if "excess" not in part.arrays:
        return base
    excess = part.array("excess", [None])
    require((excess > -1).all(), "the record's excess is below -1")
    directions = part.array("directions", [len(excess), base.order])
    return KroneckerPlusLowRank(base, directions, excess)


def save_record(saved: Archive, record: Record) -> None:
    arrays = {
        "mean": record.moments.mean,
        "squares": record.moments.squares,
        "marks": record.marks,
        "design": record.design,
        "constant": np.flatnonzero(record.constant),
    }
    part = Archive({"equation_slope": record.equation_slope}, arrays)
    if record.gaps:
        part.arrays["seen"] = record.gaps.seen
        _save_covariance(part, record.gaps.covariance)
    saved.header["record"] = part.header
    saved.arrays |= {_PREFIX + name: array for name, array in part.arrays.items()}


def _load_gaps(part: Archive, metadata: Metadata) -> GapRecord:
    dims = metadata.labels.dims
    byte_count = math.ceil(math.prod(dims) / 8)  # Each cell has one bit.
    seen = part.array("seen", [int(metadata.count), byte_count])
    require(seen.dtype == np.uint8, f"the record's seen has dtype {seen.dtype}")
    return GapRecord(seen, _load_covariance(part, metadata.subspace.ranks))


def load_record(saved: Archive, metadata: Metadata, column_count: int) -> Record | None:
    """What `save_record` added, with the shape of each array checked."""
    if "record" not in saved.header:
        return None
    arrays = {
        name.removeprefix(_PREFIX): array
        for name, array in saved.arrays.items()
        if name.startswith(_PREFIX)
    }
    part = Archive(saved.header["record"], arrays)
    dims = metadata.labels.dims
    count = int(metadata.count)
    has_gaps = metadata.cell_counts is not None
    has_design = bool(saved.header["design"])
    is_ordered = has_gaps or has_design or saved.header["tail_df"] is not None
    constant = np.zeros(dims, bool)
    constant.flat[part.array("constant", [None])] = True
    [equation_slope] = part.numbers("equation_slope", 1, least=-math.inf)
    return Record(
        moments=CellMoments(part.array("mean", dims), part.array("squares", dims), count),
        marks=part.array("marks", [count if is_ordered else None]),
        design=part.array("design", [count, column_count]) if has_design else None,
        constant=constant,
        equation_slope=equation_slope,
        gaps=_load_gaps(part, metadata) if has_gaps else None,
    )
