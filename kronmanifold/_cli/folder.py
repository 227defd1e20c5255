"""The folder of a run's results. It appears once it is complete, and replaces nothing unasked."""

import itertools
import shutil
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# This file lists a run's results with their checksums, by which `--overwrite` knows them.
_LISTING = ".kronmanifold-files"
# File browsers leave these in any folder that they show.
_LITTER = {".DS_Store", "Thumbs.db"}


def _contents(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if path.name not in _LITTER]


def _entry(path: Path) -> str:
    """A file's line in the listing."""
    return f"{zlib.crc32(path.read_bytes()):08x} {path.name}"


def _earlier_results(folder: Path, source: Path) -> list[Path]:
    """The files of an earlier run, if the folder holds no other."""
    listing = folder / _LISTING
    written = listing.read_text("utf-8").splitlines() if listing.is_file() else []
    contents = _contents(folder)
    for path in contents:
        is_result = path == listing or (path.is_file() and _entry(path) in written)
        if not is_result or path.samefile(source):
            raise ValueError(
                f"{folder} holds {path.name}, which is the input, or is not as an earlier run "
                "wrote it. So --overwrite does not replace it. Give --out a new folder."
            )
    return contents


class ResultsFolder:
    """The folder that a run writes. It refuses an unsuitable place at once, ahead of the fit.

    Args:
        source: The file that is read.
        out: The folder that the user named, if any.
        overwrite: Whether an earlier run's results may be replaced.
    """

    def __init__(self, source: Path, out: str | None, overwrite: bool) -> None:
        self._source = source
        self._overwrite = overwrite
        self._may_rename = out is None and not overwrite
        self._wanted = Path(out or f"{source.stem}-fit")
        self.path = self._wanted
        self._claim()

    def _claim(self) -> list[Path]:
        """Settle on the folder, and give the files in it that are to go."""
        if self._may_rename:
            numbered = (Path(f"{self._wanted}-{number}") for number in itertools.count(2))
            names = itertools.chain([self._wanted], numbered)
            self.path = next(name for name in names if not name.exists())
        if not self.path.exists():
            return []
        if not self.path.is_dir():
            raise ValueError(f"--out must be a folder, and {self.path} is a file.")
        if self._overwrite:
            return _earlier_results(self.path, self._source)
        if _contents(self.path):
            raise ValueError(
                f"{self.path} is not empty. Give --out a new folder or, if it holds only an "
                "earlier run's results, pass --overwrite."
            )
        return []

    @contextmanager
    def draft(self) -> Iterator[Path]:
        """A new folder to write in, whose files are in `path` once the block has succeeded."""
        parent = self.path.resolve().parent
        parent.mkdir(parents=True, exist_ok=True)
        draft = parent / f".{uuid.uuid4().hex}.part"
        draft.mkdir()
        try:
            yield draft
            entries = [_entry(path) for path in sorted(draft.iterdir())]
            (draft / _LISTING).write_text("\n".join(entries) + "\n", "utf-8")
        except BaseException:
            shutil.rmtree(draft, ignore_errors=True)
            raise
        try:
            self._move_in(draft)
        except (ValueError, OSError) as error:
            raise ValueError(f"{error} This run's results are in {draft}.") from error

    def _move_in(self, draft: Path) -> None:
        """Claim the folder again, as another run may have taken it during the fit, and fill it."""
        for path in self._claim():
            path.unlink()
        if not self.path.exists():
            draft.rename(self.path)
            return
        # The user's own folder stays, as it may be the current one, a link or a mount point.
        for path in list(draft.iterdir()):
            shutil.move(path, self.path / path.name)
        draft.rmdir()
