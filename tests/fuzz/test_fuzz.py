import functools
import itertools
import types

import jax
import pytest

import jaxmot as jm
from tests.fuzz import models, problems, programmes, routes, wholes
from tests.fuzz.__main__ import is_converged, run
from tests.problems import with_full


def assert_converges_where_it_should(module, seed, cases):
    """Check the first cases, and later ones that should converge until there are two such."""
    should_converge = functools.partial(module.should_converge, seed)
    due = list(filter(should_converge, range(cases)))
    due += itertools.islice(filter(should_converge, range(cases, 500)), max(0, 2 - len(due)))
    assert len(due) >= 2
    outcomes = {case: module.check(seed, case) for case in sorted({*range(cases), *due})}
    assert not {case: outcomes[case] for case in due if not is_converged(outcomes[case])}


@pytest.mark.long
@pytest.mark.parametrize(
    "seed",
    with_full([*range(9), *range(problems.FIRST_LARGE, problems.FIRST_LARGE + 3)], 0, 2, 3, 6),
)
def test_no_status_lies(seed):
    assert_converges_where_it_should(problems, seed, 12)


@pytest.mark.long
@pytest.mark.parametrize(
    "index", range(len(models.MODELS)), ids=[x.__name__ for x in models.MODELS]
)
def test_every_model_finds_the_optimum(index):
    seed = index + len(models.MODELS) * (index % 2)
    assert_converges_where_it_should(models, seed, 4)


@pytest.mark.long
@pytest.mark.parametrize("seed", with_full([0, 2, 5, 7], 2, 5))
def test_penalties_on_whole_marginals_find_the_optimum(seed):
    assert_converges_where_it_should(wholes, seed, 10)


@pytest.mark.long
@pytest.mark.parametrize("seed", with_full([1, 3, 8], 8))
def test_linear_programmes_end_within_their_gap(seed):
    assert_converges_where_it_should(programmes, seed, 24)


@pytest.mark.long
@pytest.mark.parametrize("seed", with_full([1, 2], 1))
def test_every_route_gives_the_same_results(seed):
    for case in range(3):
        assert routes.check(seed, case) == jm.Status.CONVERGED


@pytest.mark.parametrize(("due", "missed"), [({0}, 0), ({0, 1}, 1)])
def test_a_run_fails_if_a_case_should_converge_and_does_not(due, missed, capsys, monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # later tests reuse what is compiled
    kind = types.SimpleNamespace(
        check=lambda seed, case: [jm.Status.CONVERGED, jm.Status.MAX_STEPS][case],
        should_converge=lambda seed, case: case in due,
        describe=str,
    )
    assert run(kind, [0], 2) == bool(missed)
    assert f"{missed} of the {len(due)} that should converge" in capsys.readouterr().out


def test_a_free_entry_of_enormous_mass_leaves_the_objective_finite():
    free = jm.Power(1.0, [0, 1], p=3)
    solution = jm.solve(jm.Problem({0: [-500, 0]}, {0: free}, 1.0))
    assert solution.converged
    assert solution.objective == pytest.approx(-solution.marginal())
