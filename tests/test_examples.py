import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from examples import learn_cost, palette


@pytest.mark.long
def test_the_learned_cost_has_the_prices_that_made_the_flows():
    with jax.numpy_dtype_promotion("standard"):  # optax raises floats to integer powers
        history = learn_cost.fit(40, 200)[-1]
    assert_allclose(history[-1], learn_cost.TRUTH, rtol=0.02)


@pytest.mark.long
def test_the_palette_example_reads_greyscale_and_transparent_files(tmp_path, capsys):
    ramp = np.linspace(0, 1, 48).reshape(6, 8)
    see_through = np.stack([ramp, 1 - ramp, 0 * ramp, ramp > 0.5], -1)
    pixels = {"grey": (255 * ramp).astype(np.uint8), "deep": (65535 * ramp).astype(np.uint16)}
    pixels["rgba"] = (255 * see_through).astype(np.uint8)
    paths = [str(tmp_path / f"{name}.png") for name in pixels]
    for path, array in zip(paths, pixels.values(), strict=True):
        Image.fromarray(array).save(path)
    assert_allclose(palette.load(paths[0]), palette.load(paths[1]), atol=0.005)
    assert not palette.histogram(palette.load(paths[2]), 2)[0].any()
    palette.main([*paths, "--small", "--output", str(tmp_path / "out.png")])
    assert "CONVERGED" in capsys.readouterr().out and (tmp_path / "out.png").exists()
    with pytest.raises(SystemExit):
        palette.main([__file__])
    assert "cannot read" in capsys.readouterr().err
