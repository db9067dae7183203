"""Inputs that this library and its first release are both timed on."""

import numpy as np


def clusters(count: int, dimension: int = 30, centres: int = 12) -> tuple[np.ndarray, ...]:
    """Two batches around common centres, and a twentieth of their mean squared distance."""
    rng = np.random.default_rng(0)
    places = rng.normal(size=(centres, dimension))
    x, y = places[rng.integers(centres, size=(2, count))] + rng.normal(size=(2, count, dimension))
    mean = (x**2).sum(1).mean() + (y**2).sum(1).mean() - 2 * x.mean(0) @ y.mean(0)
    return tuple(np.asarray(z, np.float32) for z in (x, y, 0.05 * mean))


def photographs(side: int) -> list[np.ndarray]:
    """The brightness of two of scikit-image's photographs, each with total 1."""
    import skimage.data

    images = skimage.data.camera(), skimage.data.astronaut().mean(2)
    images = [x.reshape(side, 512 // side, side, 512 // side).mean((1, 3)) for x in images]
    return [x / x.sum() for x in images]
