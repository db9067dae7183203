"""Two scans that each show a part that the other lacks are laid on each other.

Without files it scans made-up hills twice. It also reads two PLY or OBJ files, meshes or points.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from _files import read_points
from scipy.spatial.transform import Rotation

import jaxmot as jm


def scans(count):
    """Two strips of the same ground, which share 60% and no point. The first is then moved."""
    rng = np.random.default_rng(0)
    u, v = rng.random((2, 2, count)) + np.array([[[0], [0.4]], [[0], [0]]])
    height = 0.1 * np.sin(7 * u + 4 * v * v) + 0.06 * np.cos(9 * v - 4 * u * u)
    source, target = np.stack([u, v, height], -1) + 0.001 * rng.normal(size=(2, count, 3))
    turn = Rotation.from_rotvec([6, 3, 30], degrees=True).as_matrix()
    return source @ turn.T + [0.3, -0.3, 0.1], target


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="the scan to move, and the one that stays")
    parser.add_argument(
        "--overlap", type=float, default=0.6, help="the share of the first in common"
    )
    parser.add_argument("--orientations", type=int, default=1, help="try 60 for any turn")
    parser.add_argument("--small", action="store_true", help="few points")
    parser.add_argument("--output", default="overlapping_scans.png")
    args = parser.parse_args(argv)
    if len(args.files) not in (0, 2):
        parser.error("give two scans, or none")
    try:
        source, target = (
            map(read_points, args.files) if args.files else scans(200 if args.small else 40_000)
        )
    except (OSError, ValueError) as error:
        parser.error(str(error))

    # Survey coordinates would use up float32's digits.
    origin = target.mean(0)
    source, target = source - origin, target - origin
    result = jm.register(source, target, overlap=args.overlap, orientations=args.orientations)
    rotation = np.asarray(result.rotation, float)
    print("rotation and translation:")
    print(np.c_[rotation, np.asarray(result.translation) + origin - rotation @ origin].round(4))

    figure, axes = plt.subplots(
        1, 2, figsize=(10, 4.6), sharex=True, sharey=True, layout="constrained"
    )
    for panel, title, moved in zip(
        axes, ("as scanned", "registered"), (source, np.asarray(result.points)), strict=True
    ):
        for points, colour, name in ((target, "C0", "stays"), (moved, "C1", "moves")):
            # Bands of equal height show whether the two surfaces meet.
            bands = points[:, 2] / np.ptp(target[:, 2]) * 5 % 1 < 0.3
            panel.plot(*points[~bands, :2].T, ".", color=colour, ms=2, alpha=0.04, mew=0)
            panel.plot(*points[bands, :2].T, ".", color=colour, ms=2, mew=0, label=name)
        panel.set(title=f"{title}: lines of equal height", xticks=[], yticks=[], aspect=1)
    axes[1].legend(markerscale=6, loc="lower right")
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
