"""A request to `read`, the error for one that says too little, and the matching of its names."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

DUPLICATES = ("error", "mean", "first")
_MOST_LISTED = 30


class Request(NamedTuple):
    """The arguments of `read` that say what to take from a file, and in which roles."""

    sample: Any  # a list only if it names several columns
    modes: list[Any]
    values: list[Any]
    covariates: Sequence[Any] = ()
    duplicates: str = "error"
    name: str | None = None
    categorical: Sequence[Any] = ()  # those of the covariates that are factors
    listed: Sequence[Any] = ()  # the keys whose levels the caller has listed
    decimal: str | None = None
    sheet: str | None = None

    @property
    def samples(self) -> list[Any]:
        """The columns of a table that tell its observations apart."""
        return as_list(self.sample)

    @property
    def keys(self) -> list[Any]:
        """The columns of a table that tell its rows apart."""
        return [*self.samples, *self.modes]

    @property
    def folded_columns(self) -> set[str]:
        """The folded names of the keys and the values, by which a table or a header is known."""
        return {folded(name) for name in (*self.keys, *self.values) if name is not None}

    @property
    def is_wide(self) -> bool:
        """Whether the request takes each row of a table for a whole observation."""
        return not self.modes and len(self.values) > 1

    @property
    def is_complete(self) -> bool:
        """Whether the request says enough for a table."""
        return self.is_wide or (self.sample is not None and bool(self.modes and self.values))

    @property
    def roles(self) -> dict[str, Any]:
        """The arguments that a guess fills in, by their names in `read`."""
        return {"name": self.name, "sample": self.sample, "modes": self.modes, "value": self.values}


class IncompleteRequestError(ValueError):
    """A refusal with the file's contents and a guess at the request, which the command restates."""

    def __init__(self, need: str, contents: Sequence[str], guess: Request | None) -> None:
        self.need = need
        self.contents = contents
        self.guess = guess
        roles = guess.roles if guess else {}
        arguments = [f"{name}={role!r}" for name, role in roles.items() if role not in (None, [])]
        suggestion = f" Perhaps: {', '.join(arguments)}" if arguments else ""
        super().__init__(f"{need} It holds: {'; '.join(contents)}.{suggestion}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.need, self.contents, self.guess)


def as_list(names: Any) -> list[Any]:
    """No name, one name or several, as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def folded(name: Any) -> str:
    """A name without the differences of case and spacing that people do not mean."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def find(name: Any, names: Sequence[Any], kind: str) -> int:
    """The position of a name: its exact match if there is one, else its only loose one."""
    matches = [i for i, other in enumerate(names) if str(other).strip() == str(name)]
    if not matches:
        matches = [i for i, other in enumerate(names) if folded(other) == folded(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(f"{len(matches)} {kind}s are named {name!r}. Rename all but one.")
    texts = [str(other).strip() for other in names[:_MOST_LISTED]]
    listed = ", ".join(repr(text) for text in texts if text)
    raise ValueError(f"No {kind} is named {name!r}. The {kind}s are: {listed}.")


def named(names: Iterable[Any], wanted: Iterable[Any]) -> list[Any]:
    """The names that are wanted, in any letter case or spacing."""
    spellings = set(map(folded, wanted))
    return [name for name in names if folded(name) in spellings]


def unused_name(name: str, taken: Sequence[Any]) -> str:
    """The name for a new dimension, with underscores after it if another has it."""
    while name in taken:
        name += "_"
    return name
