import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmot._norm_product.counting import (
    as_given,
    default_counts,
    given_counts,
    is_exact,
    is_forest,
    maximal,
    on_forest,
)

NAMES, PATH = ("a", "b", "c"), [(0, 1), (1, 2)]
SCOPES = st.lists(st.lists(st.integers(0, 5), min_size=2, max_size=3, unique=True).map(tuple))


def entropy(plan, scope):
    marginal = np.einsum(plan, range(plan.ndim), list(scope))
    return -(marginal * np.log(marginal)).sum()


def counted_entropy(plan, factors, counts):
    value = sum(c * entropy(plan, [j]) for j, c in enumerate(counts.nodes))
    for scope, own, links in zip(factors, counts.factors, counts.links, strict=True):
        value += (own + sum(links)) * entropy(plan, scope)
        value -= sum(c * entropy(plan, [j]) for j, c in zip(scope, links, strict=True))
    return value


def test_a_link_weighs_what_lies_on_its_nodes_side():
    counts = on_forest(3, PATH, [1.0] * 5)
    np.testing.assert_allclose(counts.links, [[0.2, 0.6], [0.6, 0.2]])
    assert is_exact(PATH, counts)


@given(SCOPES, st.integers(0, 99))
def test_default_numbers_are_convex_and_bound_the_entropy(scopes, seed):
    rng, factors = np.random.default_rng(seed), maximal(scopes)
    counts = default_counts(6, factors)
    assert all(c > 0 for c in counts.factors)
    assert min([*counts.nodes, *itertools.chain(*counts.links)]) >= 0

    plan = np.ones((2,) * 6)
    for scope in factors:
        plan = plan * rng.uniform(0.1, 1, [2 if j in scope else 1 for j in range(6)])
    plan /= plan.sum()
    excess = counted_entropy(plan, factors, counts) - entropy(plan, range(6))
    assert is_exact(factors, counts) == is_forest(6, factors)
    assert abs(excess) < 1e-12 if is_forest(6, factors) else excess > -1e-12
    uniform = np.full(plan.shape, 1 / plan.size)
    assert counted_entropy(uniform, factors, counts) == pytest.approx(6 * np.log(2))


def test_the_edges_of_a_cycle_count_equally():
    counts = default_counts(5, [(t, (t + 1) % 5) for t in range(5)])
    np.testing.assert_allclose(np.add(counts.factors, np.sum(counts.links, 1)), 4 / 5)


def test_given_numbers_are_completed_on_a_tree_and_taken_as_they_are_with_links():
    numbers = {("b", "a"): 0.25, ("b", "c"): 0.25, "c": 0.5}
    counts = given_counts(NAMES, PATH, as_given(numbers))
    np.testing.assert_allclose(counts.links, [[0, 0.75], [0.25, 0.5]])
    counts = given_counts(NAMES, PATH, as_given({**numbers, ("b", ("a", "b")): 0.1}))
    assert counts.links == [[0, 0.1], [0, 0]] and not is_exact(PATH, counts)


@pytest.mark.parametrize(
    ("counting", "message"),
    [
        ([0.5, 0.5], "must be a dict"),
        ({("a", "b"): 0}, "finite and positive"),
        ({"a": -1}, "at least 0"),
        ({"a": np.nan}, "at least 0"),
        ({"a": np.ones(2)}, "one number"),
        ({("a", "c"): 1}, "names no node"),
        ({("c", ("a", "b")): 1}, "names no node"),
        ({("a", "b"): 0.5, ("b", "a"): 0.5}, "given twice"),
        ({("a", "b"): 1}, r"\('b', 'c'\) needs a positive"),
        ({("a", "b"): 1, ("b", "c"): 1}, "add up to 2"),
    ],
)
def test_bad_numbers_are_refused(counting, message):
    with pytest.raises(ValueError, match=message):
        given_counts(NAMES, PATH, as_given(counting))
