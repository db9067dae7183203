import codecs

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import jaxmot as jm
from examples._files import read_obj
from jaxmot._models.registration.poses import spread_rotations


def turn(degrees):
    return Rotation.from_euler("z", degrees, degrees=True).as_matrix()[:2, :2]


@pytest.mark.long
def test_a_turned_scaled_and_distant_part_finds_its_place_in_the_whole():
    rng = np.random.default_rng(0)
    part = rng.normal(size=(12, 3)) * [1, 0.7, 0.4]
    whole = np.concatenate([part, 2 * rng.normal(size=(12, 3)) + [10, 0, 0], [[1e3, 0, 0]]])
    masses = np.ones(132), np.append(np.ones(24), 0)
    part = np.tile(part, (11, 1))  # enough points for the search to thin them
    rotation = Rotation.from_rotvec(np.radians(30) * np.array([2, 1, 2]) / 3).as_matrix()
    source = 1.1 * part @ rotation.T + [30, 5, 0]

    def run(**options):
        return jm.register(source, whole, scale=True, positions=3, masses=masses, **options)

    result = run()
    assert result.converged and result.losses.shape == (3, 1)
    assert result.losses[0, 0] > result.loss + 0.1  # the given start ends on the wrong part
    np.testing.assert_allclose(result.loss, result.losses.min(), rtol=1e-2)
    np.testing.assert_allclose(result.rotation, rotation.T, atol=1e-2)
    np.testing.assert_allclose(result.scale, 1 / 1.1, atol=1e-2)
    np.testing.assert_allclose(result.points, part, atol=2e-2)
    np.testing.assert_allclose(result.apply(source[3]), result.points[3])
    assert result.transport.masses[1][12:].sum() < 1e-4

    with pytest.warns(RuntimeWarning, match="MAX_STEPS"):
        early = run(max_steps=3)
    np.testing.assert_allclose(run(init=early).points, result.points, atol=1e-2)

    source, whole = 1e-5 * source, 1e-5 * whole
    np.testing.assert_allclose(run().points, 1e-5 * result.points, atol=1e-9)


@pytest.mark.long
def test_orientations_undo_any_turn_in_a_float32_batch_with_a_bad_member():
    target = np.float32(np.random.default_rng(1).normal(size=(9, 2)))
    sources = np.float32([target @ turn(angle).T + 3 for angle in (170, -100, 0)])
    sources[2, 0, 0] = np.nan
    result = jax.vmap(lambda x: jm.register(x, target, loss="balanced", orientations=8))(sources)
    assert result.status.tolist() == [0, 0, jm.Status.INVALID_INPUT]
    assert result.rotation.dtype == np.float32 and np.isnan(result.rotation[2]).all()
    np.testing.assert_allclose(result.rotation[:2], [turn(-170), turn(100)], atol=3e-3)


@pytest.mark.long
def test_any_transport_is_a_loss_and_the_pose_has_its_derivatives():
    rng = np.random.default_rng(2)
    target, change = rng.normal(size=(2, 5, 2))
    source, a = (target + 0.1 * change) @ turn(20).T + 1, np.full(5, 0.2)

    def angle(t):
        def loss(cost):
            return jm.transport(a, a, cost, epsilon=0.5 + t[1], tol=1e-12)

        result = jm.register(source + t[0] * change, target, loss=loss, tol=1e-9)
        return result.rotation[1, 0], result

    run = jax.jit(jax.value_and_grad(angle, has_aux=True))
    (_, result), gradient = run(np.zeros(2))
    assert result.converged
    differences = [(run(h)[0][0] - run(-h)[0][0]) / 2e-3 for h in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(gradient, differences, rtol=1e-3)

    # At the minimum the pose is Procrustes' solution for its own plan.
    plan = np.asarray(result.transport.marginal(0, 1))
    left, _, right = np.linalg.svd((target - target.mean(0)).T @ plan.T @ source)
    np.testing.assert_allclose(result.rotation, left @ right, atol=1e-7)
    np.testing.assert_allclose(result.points.mean(0), target.mean(0), atol=1e-7)
    assert run(np.array([0.0, -1.0]))[0][1].status == jm.Status.INVALID_INPUT


@pytest.mark.parametrize("dimension", [2, 3])
def test_starting_orientations_are_rotations_that_lie_apart(dimension):
    turns = spread_rotations(12, dimension)
    np.testing.assert_allclose(turns[0], np.eye(dimension))
    np.testing.assert_allclose(turns @ turns.mT, turns[[0] * 12], atol=1e-12)
    np.testing.assert_allclose(np.linalg.det(turns), 1)
    cosines = (np.einsum("aij,bij->ab", turns, turns) - (dimension - 2)) / 2
    assert np.sort(cosines)[:, -2].max() < np.cos(np.radians(29 if dimension == 2 else 80))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source": np.ones((3, 4)), "target": np.ones((3, 4))}, "dimension 4"),
        ({"source": np.ones((3, 2))}, "shapes"),
        ({"target": np.full((3, 3), np.nan)}, "target contains NaN"),
        ({"masses": (np.ones(2), 1)}, "one mass per point"),
        ({"masses": (0, 1)}, "all zero"),
        ({"loss": "icp"}, "Unknown loss"),
        ({"loss": lambda cost: cost.x}, "must return one number"),
        ({"loss": lambda cost: 0.0, "beta": 1.0}, "inside your function"),
        ({"loss": lambda cost: 0.0, "masses": (np.ones(3), 1)}, "inside your function"),
        ({"scale": 2.0}, "True or False"),
        ({"positions": 0}, "an integer of at least 1"),
        ({"init": np.eye(3)}, "earlier result"),
        ({"init": (2 * np.eye(3), np.zeros(3))}, "not orthogonal"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        jm.register(**{"source": np.eye(3), "target": np.eye(3), **change})


VERTICES = np.arange(36).reshape(12, 3) / 4
OBJ = "".join(f"v {x} {y} {z}\n" for x, y, z in VERTICES) + "vn 0 0 1\nvt 0 1\nf 1 2 3\n# é\n"


@pytest.mark.parametrize(
    "data",
    [
        *(OBJ.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        codecs.BOM_UTF16_BE + OBJ.encode("utf-16-be"),
        *(OBJ.replace("\n", end).encode() for end in ("\r", "\r\n", " 1 0 0\n", "# v 1 2 3\n\n  ")),
        OBJ.replace(" ", "\t").encode(),
        OBJ.replace("v ", "v \\\n").encode(),
        f"mtllib C:\\models\\\n{OBJ}{OBJ}".encode(),
    ],
    ids=lambda _: "",
)
def test_the_example_reads_obj_files_however_they_were_saved(data, tmp_path):
    (tmp_path / "shape.obj").write_bytes(data)
    np.testing.assert_array_equal(read_obj(tmp_path / "shape.obj"), VERTICES)


@pytest.mark.parametrize("line", ["v 0,5 1,5 2,5", "v 1 2", "v 1 2 nan", "v;1;2;3"])
def test_the_example_names_a_vertex_that_it_cannot_read(line, tmp_path):
    (tmp_path / "shape.obj").write_text(f"# a shape\n{line}\n{OBJ}", "utf-8")
    with pytest.raises(ValueError, match="line 2"):
        read_obj(tmp_path / "shape.obj")


@pytest.mark.long
def test_a_symmetric_start_is_not_taken_for_a_minimum():
    cross = np.array([[2.0, 0], [-2, 0], [0, 1], [0, -1]])
    result = jm.register(
        cross[:, ::-1], cross, loss=lambda cost: jm.transport(1, 1, cost, epsilon=4.0)
    )
    assert result.converged and abs(result.rotation[0, 0]) < 1e-3


def test_labelled_coordinates_are_matched_by_name():
    target = pd.DataFrame([[0.0, 0.0], [1.0, 0.0], [1.0, 2.0], [-1.0, 0.5]], columns=["x", "y"])
    source = pd.DataFrame(target.to_numpy() @ turn(10) + [[0.3, 0.1]], columns=["x", "y"])
    swapped = source[["y", "x"]]

    def run(source, **options):
        return jm.register(source, target, loss=lambda c: ((c.x - c.y) ** 2).sum(), **options)

    result = run(source)
    np.testing.assert_allclose(result.apply(swapped), target, atol=1e-4)
    np.testing.assert_allclose(result.apply(swapped.iloc[2]), target.iloc[2], atol=1e-4)
    np.testing.assert_allclose(jax.jit(lambda x: x.apply(swapped))(result), target, atol=1e-4)
    with pytest.warns(UserWarning, match="cannot be matched"):
        result.apply(source.set_axis(["east", "north"], axis=1))
    resumed = run(swapped, init=result, tol=0, max_steps=0)
    np.testing.assert_allclose(resumed.apply(source), target[["y", "x"]], atol=1e-4)
