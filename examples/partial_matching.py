"""Match keypoints between a person, a centaur and a horse, which are alike only in part.

Variable masses link the parts that two shapes share and leave the rest out. Fixed masses must find
a partner for every keypoint. The comparison follows figure 2 of Koehl et al. (2021).
"""

import argparse

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy import ndimage
from skimage.measure import find_contours

import jaxmot as jm

PIXEL = 0.02

# A limb is a radius and the joints that it runs through.
TORSO = [
    (0.19, [0, 1.35], [0, 1.9]),
    (0.07, [0, 2.0], [0, 2.3]),
    (0.16, [0, 2.42], [0, 2.46]),
    (0.06, [0, 2.02], [-0.5, 1.9], [-0.75, 2.3]),
    (0.06, [0, 2.02], [0.5, 2.15], [0.55, 2.6]),
]
LEGS = [
    (0.09, [-0.08, 1.2], [-0.3, 0.65], [-0.3, 0.05], [-0.48, 0.03]),
    (0.09, [0.08, 1.2], [0.22, 0.65], [0.45, 0.05], [0.62, 0.05]),
]
BODY = [
    (0.3, [0.1, 1.1], [1.3, 1.1]),
    (0.06, [0, 1.0], [-0.4, 0.7], [-0.3, 0.3]),
    (0.06, [0.25, 1.0], [0.2, 0.5], [0.25, 0.0]),
    (0.06, [1.1, 1.0], [1.1, 0.5], [0.9, 0.0]),
    (0.06, [1.35, 1.0], [1.6, 0.5], [1.6, 0.0]),
    (0.045, [1.5, 1.25], [1.9, 1.35], [2.1, 0.8]),
]
NECK = [
    (0.17, [0.05, 1.25], [-0.3, 1.8]),
    (0.11, [-0.35, 1.9], [-0.8, 1.62]),
    (0.03, [-0.3, 1.9], [-0.28, 2.15]),
]
SHAPES = {"person": TORSO + LEGS, "centaur": TORSO + BODY, "horse": NECK + BODY}


def silhouette(limbs, rng):
    """A binary image of the limbs, with each joint a little out of place."""
    pixels = np.stack(np.meshgrid(np.arange(-1.5, 2.8, PIXEL), np.arange(-0.6, 3.2, PIXEL)), -1)
    image = np.zeros(pixels.shape[:2], bool)
    for radius, *joints in limbs:
        joints = np.array(joints) + rng.normal(scale=0.02, size=(len(joints), 2))
        for start, bone in zip(joints, np.diff(joints, axis=0), strict=False):
            along = np.clip((pixels - start) @ bone / (bone @ bone), 0, 1)
            image |= np.linalg.norm(pixels - start - along[..., None] * bone, axis=-1) < radius
    return image.astype(float)


def keypoints(image, count):
    """The outline, points along it, and for each the look of the image on rings around it."""
    outline = max(find_contours(ndimage.gaussian_filter(image, 1), 0.5), key=len)
    points = outline[np.linspace(0, len(outline), count, endpoint=False).astype(int)]
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    ring = np.stack([np.sin(angles), np.cos(angles)])[:, None]
    features = [
        ndimage.map_coordinates(
            ndimage.gaussian_filter(image, radius / 3), points.T[..., None] + radius * ring, order=1
        )
        for radius in (5, 10, 20, 35)
    ]
    return outline[:, ::-1], points[:, ::-1], np.concatenate(features, 1)


def draw(axes, first, second, plan, title):
    """Partners have one colour, which goes round the first outline."""
    shift = np.array([first[0][:, 0].max() - second[0][:, 0].min() + 25, 0])
    colours = colormaps["turbo"](np.linspace(0, 1, len(plan)))
    sides = (first, 0, plan.sum(1), colours), (second, shift, plan.sum(0), colours[plan.argmax(0)])
    for (outline, points, _), offset, mass, colour in sides:
        axes.fill(*(outline + offset).T, color="0.87")
        is_used = mass > 0.3 / len(mass)
        axes.scatter(*(points + offset)[is_used].T, s=28, c=colour[is_used], lw=0, zorder=3)
    rows = np.flatnonzero(plan.sum(1) > 0.3 / len(plan))[::5]
    links = np.stack([first[1][rows], second[1][plan[rows].argmax(1)] + shift], 1)
    axes.add_collection(LineCollection(links, colors=colours[rows], lw=0.8))
    axes.set(title=title, aspect="equal")
    axes.set_axis_off()


def compare(first, second):
    cost, count = jm.PointCloud(first[2], second[2], metric="euclidean"), len(first[2])
    # A keypoint is left out when its best match is dearer than is typical by about 4 tau / n.
    variable = jm.variable_mass_divergence(cost, 1.0, 1.0, tau=count / 25)
    return variable, jm.variable_mass(cost, 1 / count, 1 / count, balanced=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few keypoints, for a quick check")
    parser.add_argument("--output", default="partial_matching.png", help="the picture to write")
    args = parser.parse_args(argv)
    count = 20 if args.small else 120

    rng = np.random.default_rng(0)
    shapes = {name: keypoints(silhouette(limbs, rng), count) for name, limbs in SHAPES.items()}
    figure = Figure(figsize=(11, 6.4), layout="constrained")
    pairs = {"upper body": ("person", "centaur"), "lower body": ("centaur", "horse")}
    columns = figure.subplots(2, 2, width_ratios=(3, 3.6)).T
    for (part, (first, second)), column in zip(pairs.items(), columns, strict=True):
        variable, balanced = compare(shapes[first], shapes[second])
        print(f"{first} and {second}: divergence {variable.energy:.2f}, cost {balanced.energy:.2f}")
        titles = f"variable masses match only the {part}", "fixed masses must match everything"
        for axes, result, title in zip(column, (variable.terms[0], balanced), titles, strict=True):
            draw(axes, shapes[first], shapes[second], np.asarray(result.coupling()), title)
    figure.supxlabel("Matched keypoints have one colour. Every fifth has a line.", size="medium")
    figure.savefig(args.output, dpi=90)


if __name__ == "__main__":
    main()
