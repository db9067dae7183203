"""The optimum without entropy of a problem with linear penalties, by HiGHS."""

import numpy as np
import scipy.optimize
import scipy.sparse as sp

from tests.oracle import listed, matrix, moment_rows, nodes_of


def optimum(problem, cliques=None):
    """`inf` if there is no plan. `cliques` are tables that meet in single nodes, as a tree's edges.

    By default there is one, of all nodes.
    """
    sizes = {node: int(np.prod(shape)) for node, shape in problem.shapes.items()}
    cliques = [tuple(sizes)] if cliques is None else list(cliques)
    starts = np.cumsum([0, *(np.prod([sizes[node] for node in x]) for x in cliques)])
    count = starts[-1]

    def sums(key, k=None):
        """The marginal on a scope, as a matrix on all tables."""
        nodes = nodes_of(key)
        k = next(k for k, x in enumerate(cliques) if set(nodes) <= set(x)) if k is None else k
        states = np.indices([sizes[node] for node in cliques[k]]).reshape(len(cliques[k]), -1)
        rows = np.zeros(states.shape[1], int)
        for node in nodes:
            rows = rows * sizes[node] + states[cliques[k].index(node)]
        shape = int(np.prod([sizes[node] for node in nodes])), count
        return sp.csr_array((np.ones(len(rows)), (rows, np.arange(*starts[k : k + 2]))), shape)

    prices, constant, rows, gaps = np.zeros(count), 0.0, [], []
    for key, costs in problem.costs.items():
        for cost in listed(costs):
            prices = prices + sums(key).T @ matrix(cost, 1.0).ravel()
    for k, clique in enumerate(cliques):
        rows += [(sums(node, k) - sums(node), 0.0, 0.0) for node in clique]
    for key, penalties in problem.penalties.items():
        shape, m = tuple(n for node in nodes_of(key) for n in problem.shapes[node]), sums(key)

        def flat(x, shape=shape):
            return np.broadcast_to(np.asarray(x, float), shape).ravel()

        for penalty in listed(penalties):
            match type(penalty).__name__:
                case "Moments":
                    features, lower, upper, _ = moment_rows(penalty, shape)
                    rows.append((sp.csr_array(features) @ m, lower, upper))
                    continue
                case "L1":
                    gaps.append((m, flat(penalty.target), flat(penalty.weight)))
                case "Shortfall":
                    prices = prices - m.T @ flat(penalty.weight)
                    constant += flat(penalty.weight) @ flat(penalty.target)
                case name:
                    assert name in ("Fixed", "Box")
            rows.append((m, *map(flat, penalty.bounds())))

    # Each entry under L1 has two more variables, for what it has too much and too little.
    extra = 2 * sum(len(target) for _, target, _ in gaps)
    limits = [
        scipy.optimize.LinearConstraint(sp.hstack([a, sp.csr_array((a.shape[0], extra))]), *ends)
        for a, *ends in rows
    ]
    weights = np.concatenate([np.zeros(0), *(weight for *_, weight in gaps)])
    if gaps:
        m, target = sp.vstack([x[0] for x in gaps]), np.concatenate([x[1] for x in gaps])
        both = sp.hstack([m, sp.eye_array(len(target)), -sp.eye_array(len(target))])
        limits.append(scipy.optimize.LinearConstraint(both, target, target))
    prices = np.concatenate([prices, weights, weights])
    allowed = scipy.optimize.Bounds(0, np.where(prices == np.inf, 0, np.inf))
    found = scipy.optimize.milp(
        np.where(prices == np.inf, 0, prices), bounds=allowed, constraints=limits
    )
    assert found.status in (0, 2), found.message
    return found.fun + constant if found.status == 0 else np.inf
