"""Register a part of a 3-D shape to the whole, with variable and with fixed masses.

One end of the shape is cut off, turned by 30 degrees and moved away. Variable masses put it back.
Fixed masses spread it over the whole. The shape is a toy animal, or the vertices of a file.
"""

import argparse

import numpy as np
from _files import read_points
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

import jaxmot as jm

# The centre and half-axes of each ellipsoid. As in most OBJ files, y points up.
ANIMAL = np.array(
    [
        [[0.0, 0.0, 0.0], [0.85, 0.42, 0.4]],
        [[0.95, 0.55, 0.0], [0.34, 0.36, 0.28]],
        [[1.3, 0.42, 0.0], [0.3, 0.15, 0.16]],
        *([[0.88, 1.0, z], [0.07, 0.25, 0.08]] for z in (-0.19, 0.19)),
        *([[x, -0.55, z], [0.13, 0.45, 0.13]] for x in (-0.5, 0.5) for z in (-0.22, 0.22)),
        [[-1.0, 0.15, 0.0], [0.3, 0.06, 0.06]],
    ]
)


def animal():
    centres, axes = ANIMAL[:, 0], ANIMAL[:, 1]
    sphere = np.random.default_rng(0).normal(size=(2000, 1, 3))
    points = (centres + axes * sphere / np.linalg.norm(sphere, axis=2, keepdims=True)).reshape(
        -1, 3
    )
    return points[np.linalg.norm((points[:, None] - centres) / axes, axis=2).min(1) > 0.999]


def spread(points, count):
    """Up to `count` of the points, each the farthest from those before it."""
    chosen, nearest = [], np.full(len(points), np.inf)
    for _ in range(min(count, len(points))):
        chosen.append(points[nearest.argmax()])
        nearest = np.minimum(nearest, np.linalg.norm(points - chosen[-1], axis=1))
    return np.array(chosen)


def upper_end(points):
    """The third of the points that lies farthest along the long axis."""
    axis = np.linalg.svd(points - points.mean(0), full_matrices=False)[2][0]
    height = points @ (axis if axis[1] > 0 else -axis)
    return points[height >= np.quantile(height, 2 / 3)]


def draw(axes, whole, part, title):
    for points, colour, size in ((whole, "0.6", 14), (part, "C3", 8)):
        axes.scatter(points[:, 0], -points[:, 2], points[:, 1], color=colour, s=size, lw=0)
    axes.view_init(elev=12, azim=-75 if np.ptp(whole[:, 0]) > np.ptp(whole[:, 2]) else -15)
    axes.set_box_aspect(np.ptp([axes.get_xlim(), axes.get_ylim(), axes.get_zlim()], 1), zoom=1.12)
    axes.set_title(title, y=0.93)
    axes.set_axis_off()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("obj", nargs="?", help="an OBJ or PLY file of the whole shape")
    parser.add_argument("--part", help="an OBJ or PLY file of the part, in the same units")
    parser.add_argument("--orientations", type=int, default=1, help="raise for turns beyond 45°")
    parser.add_argument("--small", action="store_true", help="few points, for a quick check")
    parser.add_argument("--output", default="register_part.png", help="the picture to write")
    args = parser.parse_args(argv)
    if args.part and not args.obj:
        parser.error("--part needs an OBJ or PLY file of the whole shape too.")
    try:
        whole = read_points(args.obj) if args.obj else animal()
        part = read_points(args.part) if args.part else None
    except (OSError, ValueError) as error:
        parser.error(str(error))

    # JAX computes in float32 by default, which a distant origin would waste.
    origin = whole.mean(0)
    count = 45 if args.small else 800
    whole = spread(whole - origin, count)
    size = np.linalg.norm(np.ptp(whole, axis=0))
    if part is None:
        truth = upper_end(whole)
        turn = Rotation.from_rotvec(np.radians(30) * np.array([2, 1, 2]) / 3)
        part = turn.apply(truth) + size * np.array([0.25, 0.3, 0.25])
    else:
        truth, part = None, spread(part - origin, count // 3)

    results = {
        "variable masses": jm.register(part, whole, orientations=args.orientations),
        "fixed masses": jm.register(part, whole, loss="balanced"),
    }

    figure = Figure(figsize=(12, 4.2), layout="constrained")
    panels = figure.subplots(1, 3, subplot_kw={"projection": "3d", "computed_zorder": False})
    draw(panels[0], whole, part, "start")
    for axes, (name, result) in zip(panels[1:], results.items(), strict=True):
        rotation, points = np.asarray(result.rotation, float), np.asarray(result.points)
        if truth is None:
            translation = np.asarray(result.translation) + origin - rotation @ origin
            print(f"{name}: rotation\n{rotation}\nand then translation {translation}")
        else:
            angle = np.degrees((Rotation.from_matrix(rotation) * turn).magnitude())
            offset = np.linalg.norm((points - truth).mean(0)) / size
            miss = f"off by {angle:.2f}° and {offset:.2%} of the size"
            print(f"{name}: {miss}")
            name += f"\n{miss}"
        draw(axes, whole, points, name)
    figure.savefig(args.output, dpi=90)


if __name__ == "__main__":
    main()
