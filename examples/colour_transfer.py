"""Colour transfer between photographs, with a limit on how far a colour may move."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

import jaxmot as jm


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few pixels and colours")
    parser.add_argument("--output", default="colour_transfer.png")
    args = parser.parse_args(argv)
    stride, colours = (20, 8) if args.small else (1, 256)
    source, target = (
        x[::stride, ::stride] for x in (skimage.data.chelsea(), skimage.data.rocket())
    )

    panels = {"the picture": source, "the palette that it should get": target}
    for reach in (0.15, 0.25, 0.35, np.inf):
        result = jm.colour_transfer(
            source, target, epsilon=5e-3, cutoff=reach**2, colours=colours, smoothing=0.12
        )
        title = f"colours may move by {reach}" if reach < np.inf else "no limit"
        title += f"\n{result.solution.marginal():.0%} of the pixels are recoloured"
        print(f"{title}, converged {result.converged}")
        panels[title] = np.clip(result.image, 0, 1)

    figure, axes = plt.subplots(2, 3, figsize=(10, 5.6), layout="constrained")
    for panel, (title, image) in zip(axes.flat, panels.items(), strict=True):
        panel.imshow(image)
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()
    figure.supxlabel("Distances are in RGB, with each channel from 0 to 1.", size="medium")
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
