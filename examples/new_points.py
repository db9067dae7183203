"""A change of colours learned from 400 pixels, and applied to every pixel of the photograph."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

import jaxmot as jm


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few pixels")
    parser.add_argument("--output", default="new_points.png")
    args = parser.parse_args(argv)
    stride, count = (20, 20) if args.small else (1, 400)
    source, target = (
        x[::stride, ::stride] / 255 for x in (skimage.data.chelsea(), skimage.data.rocket())
    )
    rng = np.random.default_rng(0)
    rows, columns = (rng.integers(side, size=count) for side in source.shape[:2])
    x, y = source[rows, columns], rng.choice(target.reshape(-1, 3), count)

    solution = jm.transport(1 / count, 1 / count, jm.PointCloud(x, y), epsilon=5e-3)
    moved = solution.apply(y, 0, 1, at=source.reshape(-1, 3)).reshape(source.shape)

    images = {
        f"the {count} pixels that the solve sees": source,
        "the colours to take on": target,
        f"the map at all {moved[..., 0].size:,} pixels": np.clip(moved, 0, 1),
    }
    figure, axes = plt.subplots(1, 3, figsize=(10, 2.6), layout="constrained")
    for panel, (title, image) in zip(axes, images.items(), strict=True):
        panel.imshow(image)
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()
    axes[0].plot(columns, rows, ".", color="white", ms=2)
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
