import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import jaxmot as jm

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def solved():
    history = jm.plot.History()
    line = jm.Grid([[0.0, 0.5, 1.0]])
    result = jm.mean_field_game(
        [0.7, 0.3, 0], line, times=3, epsilon=0.3, terminal=[0.1, 0.2, 0.7], progress=history
    )
    return result, history


def test_matplotlib_is_imported_only_to_draw():
    code = "import sys, jaxmot.plot; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_pictures_hold_the_results(solved):
    result, history = solved
    np.testing.assert_array_equal(
        jm.plot.coupling(result, 1, 2).images[0].get_array(), result.flow(1)
    )
    for figure in (jm.plot.marginals(result), jm.plot.frames(result)):
        heights = [ax.patches[0].get_data().values for ax in figure.axes]
        np.testing.assert_array_equal(heights, result.density)
    steps, errors = jm.plot.convergence({"Sinkhorn": history}).lines[0].get_data()
    assert steps[-1] == int(result.steps) and errors[-1] < 1e-3 * errors[0]


def test_the_graph_keeps_neighbours_close_and_marks_fixed_nodes():
    costs = {(t, t + 1): np.ones((2, 2)) for t in range(3)} | {(3, "a", "b"): np.ones((2, 2, 2))}
    ax = jm.plot.graph(jm.Problem(costs, {0: jm.Fixed([1, 1]), ("a", "b"): jm.Box()}, 1.0))
    places = {text.get_text(): np.array(text.get_position()) for text in ax.texts}
    for a, b, hops in (("0", "1", 1), ("0", "3", 3), ("a", "b", 1)):
        assert abs(np.linalg.norm(places[a] - places[b]) - hops) < 0.2
    assert [text.get_text() for text in ax.texts if text.get_color() == "white"] == ["0"]
    assert [line.get_linestyle() for line in ax.lines].count("--") == 1


def test_a_film_has_a_frame_for_each_time(tmp_path):
    density = np.random.default_rng(0).uniform(size=(3, 2, 4))
    np.testing.assert_array_equal(
        jm.plot.frames(density).axes[2].images[0].get_array(), density[2].T
    )
    jm.plot.animation(density).save(tmp_path / "film.gif", writer="pillow", dpi=20)
    with Image.open(tmp_path / "film.gif") as film:
        assert film.n_frames == 3


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="nothing to draw"):
        jm.plot.convergence(jm.plot.History())
    with pytest.raises(ValueError, match="times must be some of 0 to 2"):
        jm.plot.frames(np.ones((3, 2)), times=[3])
    with pytest.raises(ValueError, match="Pass a Solution"):
        jm.plot.marginals(np.ones(3))
