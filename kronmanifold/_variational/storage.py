"""A posterior as one `.npz` file, with no pickle. `docs/format.md` describes the format."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .._data.labels import Labels
from .._data.layout import Layout
from .._data.subspace import Subspace
from .._linalg.covariance import Covariance
from .._linalg.kronecker import KroneckerMatrix
from .._linalg.low_rank import KroneckerPlusLowRank
from .._linalg.roots import Cholesky
from .._types import Array
from .laws import LAWS, Law
from .report import Report, Step

FORMAT_VERSION = 1
FilePath = str | os.PathLike[str]


def _encode(law: Law, layout: Layout, report: Report) -> dict[str, Any]:
    header = {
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
    arrays = {"format_version": FORMAT_VERSION, "header": json.dumps(header), "mean": layout.mean}
    arrays["cell_counts"] = layout.cell_counts
    by_mode = {
        "root": [root.root for root in law.centre._roots],
        "kept": layout.subspace.kept,
        "embedding": layout.subspace.embeddings,
        "levels": layout.labels.levels,
        "pair_information": layout.pair_information,
    }
    if isinstance(law.mean, KroneckerPlusLowRank):
        by_mode["base"] = [root.root for root in law.mean._base._roots]
        arrays |= {"directions": law.mean._directions, "excess": law.mean._excess}
    for name, items in by_mode.items():
        arrays |= {f"{name}_{mode}": item for mode, item in enumerate(items or ())}
    return {name: array for name, array in arrays.items() if array is not None}


def _decode(arrays: dict[str, Array]) -> tuple[Law, Layout, Report]:
    header = json.loads(str(arrays["header"]))
    modes = range(len(header["dims"]))

    def by_mode(name: str) -> list[Array]:
        return [arrays[f"{name}_{mode}"] for mode in modes]

    labels = Labels(tuple(header["dims"]))
    if header["names"]:
        levels = tuple(arrays.get(f"levels_{mode}") for mode in modes)
        labels = Labels(labels.dims, tuple(header["names"]), levels, header["sample"])
    counts = arrays.get("cell_counts")
    layout = Layout(
        labels,
        Subspace(by_mode("kept"), by_mode("embedding")),
        header["count"],
        arrays["mean"].reshape(labels.dims),
        header["mean_is_estimated"],
        counts,
        None if counts is None else by_mode("pair_information"),
    )
    centre = KroneckerMatrix._from_roots(list(map(Cholesky, by_mode("root"))))
    mean: Covariance = centre
    if header["family"] == "exact":
        base = KroneckerMatrix._from_roots(list(map(Cholesky, by_mode("base"))))
        mean = KroneckerPlusLowRank(base, arrays["directions"], arrays["excess"])
    dfs = header["dfs"], header["prior_dfs"], header["added_dfs"]
    law = LAWS[header["family"]](centre, mean, *dfs, header["separability"])
    report = Report(**header["report"])
    return law, layout, report._replace(history=[Step(*step) for step in report.history])


def write(path: FilePath, law: Law, layout: Layout, report: Report) -> None:
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            np.savez(file, **_encode(law, layout, report))
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: FilePath) -> tuple[Law, Layout, Report]:
    faults = (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        ValueError,
        KeyError,
        TypeError,
        NotImplementedError,
    )
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                version = int(archive["format_version"])
                if version <= FORMAT_VERSION:
                    return _decode(dict(archive))
        except faults as error:
            raise ValueError(
                f"{path} is not a saved posterior, or it is cut off or damaged ({error})."
            ) from error
    raise ValueError(
        f"{path} has format version {version}, and this kronmanifold reads versions up to "
        f"{FORMAT_VERSION}. Upgrade kronmanifold to open it."
    )
