"""A made-up city, for an example and a benchmark."""

import numpy as np


def city(width=6, height=4):
    """Places, links, their minutes and capacities in two minutes, and the table of trips."""
    rng, lattice = np.random.default_rng(0), np.indices((width, height)).reshape(2, -1).T
    links = np.argwhere(np.abs(lattice[:, None] - lattice[None]).sum(2) == 1)
    places = lattice + rng.uniform(-0.25, 0.25, lattice.shape)
    distances = np.linalg.norm(places[:, None] - places[None], axis=2)
    is_wide = (lattice[links, 1] == 1).all(1) | (lattice[links, 0] == width // 2).all(1)
    minutes = np.round(distances[*links.T] * np.where(is_wide, 2.5, 4))
    homes, jobs = rng.uniform(1, 3, len(places)), 1 + 4 * np.exp(-distances[len(places) // 2 + 1])
    demand = np.round(35 * np.outer(homes, jobs) * np.exp(-distances / 4)) * (distances > 0)
    return places, links, minutes, np.where(is_wide, 400.0, 150.0), demand
