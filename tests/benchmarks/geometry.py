"""Statistics on the manifold beside pyRiemann, which takes one factor at a time."""

import numpy as np

import kronmanifold as km
from tests.support import wishart_factors

from .timing import heading, medians, row

DIMS = (16, 8)
COUNT = 200


def jobs():
    """For each method, our call and pyRiemann's. Both give the pullback metric's result."""
    from pyriemann.geometry.distance import pairwise_distance
    from pyriemann.geometry.mean import mean_riemann
    from pyriemann.geometry.tangentspace import tangent_space

    manifold = km.KroneckerSPD(DIMS)
    points = [manifold.normalize(wishart_factors(DIMS, seed)) for seed in range(COUNT)]
    stacks = [np.array(factors) for factors in zip(*points, strict=True)]
    weights = [np.prod(DIMS) / size for size in DIMS]
    base = manifold.mean(points)

    def distances():
        pairs = zip(weights, stacks, strict=True)
        return np.sqrt(sum(w * pairwise_distance(stack, squared=True) for w, stack in pairs))

    def coordinates():
        blocks = zip(weights, stacks, base, strict=True)
        return np.hstack([np.sqrt(w) * tangent_space(stack, at) for w, stack, at in blocks])

    def mean():
        return [mean_riemann(stack) for stack in stacks]

    # The two bases differ by a rotation, which leaves the inner products alone.
    ours, theirs = manifold.coordinates(base, points), coordinates()
    assert np.allclose(ours @ ours.T, theirs @ theirs.T)
    assert np.allclose(manifold.distances(points), distances(), atol=1e-9)
    assert manifold.dist(base, manifold.normalize(mean())) < 1e-6
    return {
        "distances": (lambda: manifold.distances(points), distances),
        "coordinates": (lambda: manifold.coordinates(base, points), coordinates),
        "mean": (lambda: manifold.mean(points), mean),
    }


def against_pyriemann():
    title = f"{COUNT} points of {DIMS[0]} × {DIMS[1]}"
    heading(title, "method", "ours, ms", "pyRiemann, ms", "ours over theirs")
    for name, calls in jobs().items():
        ours, theirs = medians(*calls)
        row(f"`{name}`", f"{1e3 * ours:.1f}", f"{1e3 * theirs:.1f}", f"{ours / theirs:.2f}")
