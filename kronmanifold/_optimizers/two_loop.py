"""L-BFGS's two-loop recursion, for vectors of any kind and any inner product."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar


class _Arithmetic(Protocol):
    def __add__(self, other: Self, /) -> Self: ...

    def __sub__(self, other: Self, /) -> Self: ...

    def __mul__(self, scale: float, /) -> Self: ...


Vector = TypeVar("Vector", bound=_Arithmetic)


@dataclass(slots=True)
class SecantPair(Generic[Vector]):
    """What one step has shown of the Hessian.

    Attributes:
        step: The step s.
        change: The change y of the gradient over the step.
        curvature: `⟨s, y⟩`, which must be positive.
    """

    step: Vector
    change: Vector
    curvature: float


def inverse_hessian_product(
    vector: Vector,
    pairs: Sequence[SecantPair[Vector]],
    initial: Callable[[Vector], Vector],
    inner: Callable[[Vector, Vector], float],
) -> Vector:
    """`H vector`, where H is the BFGS estimate of the inverse Hessian.

    Each pair in turn updates H to `(I − s yᵀ/c) H (I − y sᵀ/c) + s sᵀ/c`, with c its curvature.
    Nothing is added in place, since `+=` concatenates the vectors of pymanopt's `Product`.

    Args:
        vector: What to multiply.
        pairs: The pairs, oldest first.
        initial: The product with H before any update.
        inner: The inner product, which the transposes above stand for.
    """
    shares = []
    for pair in reversed(pairs):
        share = inner(pair.step, vector) / pair.curvature
        vector = vector - pair.change * share
        shares.append(share)
    vector = initial(vector)
    for pair, share in zip(pairs, reversed(shares), strict=True):
        correction = share - inner(pair.change, vector) / pair.curvature
        vector = vector + pair.step * correction
    return vector
