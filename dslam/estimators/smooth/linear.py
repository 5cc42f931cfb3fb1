"""Sparse linear least squares on SciPy's SuperLU: the solution, draws from the posterior, and exact covariances."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import SuperLU, splu

from dslam.events.arrays import Floats, Ints

_LEAST_VARIANCE = 1e-10
_MOST_ITERATIONS, _PRECISION = 20, 0.1
_PANEL = 96  # columns that the selected inverse handles at once


class Residuals(NamedTuple):
    """Residuals with unit noise. Each changes by `sum(jacobian * step[at])`."""

    at: Ints  # [rows, terms]
    jacobian: Floats  # [rows, terms]
    residual: Floats


def gaussian_rows(variance: Floats | float, *terms: tuple, mean: Floats | float = 0.0) -> Residuals:
    """The sums of `times * state[at]` over the (at, times) `terms` are Gaussian: their residuals at a state of zero."""
    at = np.stack(np.broadcast_arrays(*(at for at, _ in terms)), 1)
    root = np.broadcast_to(np.maximum(variance, _LEAST_VARIANCE) ** -0.5, len(at))
    return Residuals(at, np.stack([root * times for _, times in terms], 1), -root * mean)


def jacobian_of(parts: list[Residuals], size: int) -> sparse.csr_array:
    ends = np.cumsum(np.concatenate([[0], *(np.full(len(p.at), p.at.shape[1]) for p in parts)]))
    derivatives = np.concatenate([p.jacobian.ravel() for p in parts])
    columns = np.concatenate([p.at.ravel() for p in parts])
    return sparse.csr_array((derivatives, columns, ends), (len(ends) - 1, size))


def _factorise(matrix: sparse.sparray, ordering: str) -> SuperLU:
    """With no pivoting, LU of a positive definite matrix is L D Lᵀ."""
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix.tocsc(), ordering, diag_pivot_thresh=0.0, relax=1, panel_size=8, options=options)


def _parents(lower: sparse.csc_array) -> Ints:
    """The elimination tree: the first row below the diagonal in each column, or the size for a root."""
    size = lower.shape[0]
    column = np.repeat(np.arange(size, dtype=lower.indices.dtype), np.diff(lower.indptr))
    return np.minimum.reduceat(np.where(lower.indices > column, lower.indices, size), lower.indptr[:-1])


def _elimination_order(jacobian: sparse.csr_array, node: Ints) -> Ints:
    """Minimum degree on the far smaller graph of nodes, rearranged so that each subtree's columns stand together."""
    nodes = int(node[-1]) + 1
    touches = sparse.csr_array(
        (np.ones(jacobian.nnz), node[jacobian.indices], jacobian.indptr), (jacobian.shape[0], nodes)
    )
    graph = touches.T @ touches
    factor = _factorise(sparse.diags_array(graph.sum(0) + 1.0) - graph, "MMD_AT_PLUS_A")
    tree = sparse.csr_array((np.ones(nodes), (_parents(factor.L), np.arange(nodes))), (nodes + 1, nodes + 1))
    rank = np.argsort(depth_first_order(tree, nodes, return_predecessors=False)[:0:-1])
    return np.argsort(rank[factor.perm_c][node], kind="stable")


class System:
    """The normal equations of some rows, factorised. Variables with one `node` number are eliminated together."""

    def __init__(self, parts: list[Residuals], node: Ints) -> None:
        self._jacobian = jacobian_of(parts, len(node))
        self._order = _elimination_order(self._jacobian, node)
        self._place = np.argsort(self._order)
        ordered = self._jacobian.copy()
        ordered.indices = self._place[ordered.indices].astype(ordered.indices.dtype)
        self._factor = _factorise(ordered.T @ ordered, "NATURAL")

    def solve(self, right: Floats) -> Floats:
        return self._factor.solve(right[self._order])[self._place]

    def step(self, parts: list[Residuals]) -> Floats:
        """The Gauss-Newton step for rows much like this system's, by conjugate gradients that it preconditions."""
        jacobian = jacobian_of(parts, len(self._order))
        step = np.zeros(len(self._order))
        remainder = -(jacobian.T @ np.concatenate([part.residual for part in parts]))
        direction = self.solve(remainder)
        size = first = remainder @ direction
        for _ in range(_MOST_ITERATIONS):
            if size <= _PRECISION**2 * first:
                break
            change = jacobian @ direction
            length = size / (change @ change)
            step = step + length * direction
            remainder = remainder - length * (jacobian.T @ change)
            towards, before = self.solve(remainder), size
            size = remainder @ towards
            direction = towards + size / before * direction
        return step

    def draws(self, random: np.random.Generator, count: int) -> Floats:
        """[variables, count] errors with the posterior's covariance, by solving for random residuals."""
        signs = 2.0 * random.integers(0, 2, (self._jacobian.shape[0], count), np.int8) - 1
        return np.ascontiguousarray(self.solve(self._jacobian.T @ signs))

    def covariance(self, at: Ints) -> Floats:
        """The posterior covariance [sets, terms, terms] of each set of variables in `at` [sets, terms]."""
        sets, which = np.unique(at, axis=0, return_inverse=True)
        place = self._factor.perm_c[self._place[sets]]
        return _selected_inverse(self._factor.L, self._factor.U.diagonal(), place)[which]


def _panels(lower: sparse.csc_array) -> Ints:
    """Edges of runs of columns that have nearly the same rows."""
    size = lower.shape[0]
    jumps = np.flatnonzero(_parents(lower) - np.arange(size) > _PANEL) + 1
    return np.concatenate([*(np.arange(a, b, _PANEL) for a, b in pairwise([0, *jumps, size])), [size]])


def _selected_inverse(lower: sparse.csc_array, pivots: Floats, sets: Ints) -> Floats:
    """Blocks of (L D Lᵀ)⁻¹ by Takahashi's recurrence, which needs the inverse only where L has entries.

    A panel's *front* is its columns and the later rows that they touch. The inverse on a front follows from that on
    its parent's, so the work runs from the last panel to the first.
    """
    edges = _panels(lower)
    count = len(edges) - 1
    home = np.searchsorted(edges, sets.min(1), "right") - 1
    asked = np.split(np.argsort(home), np.cumsum(np.bincount(home, minlength=count))[:-1])
    fronts: list[Ints] = []
    children: list[list[int]] = [[] for _ in range(count)]
    for panel, (a, b) in enumerate(pairwise(edges)):
        touched = np.zeros(len(pivots), bool)
        for rows in (
            lower.indices[lower.indptr[a] : lower.indptr[b]],
            sets[asked[panel]],
            *(fronts[c] for c in children[panel]),
        ):
            touched[rows] = True
        fronts.append(a + np.flatnonzero(touched[a:]))
        if len(fronts[-1]) > b - a:
            children[np.searchsorted(edges, fronts[-1][b - a], "right") - 1].append(panel)

    blocks = np.empty((*sets.shape, sets.shape[1]))
    local = np.zeros(len(pivots), np.int64)
    inherited: dict[int, Floats] = {}
    for panel in reversed(range(count)):
        (a, b), front = edges[panel : panel + 2], fronts[panel]
        width, entries = b - a, slice(lower.indptr[a], lower.indptr[b])
        local[front] = np.arange(len(front))
        dense = np.zeros((len(front), width))
        dense[local[lower.indices[entries]], np.repeat(np.arange(width), np.diff(lower.indptr[a : b + 1]))] = (
            lower.data[entries]
        )
        top = solve_triangular(dense[:width], np.eye(width), lower=True, check_finite=False)
        carried, later = dense[width:] @ top, inherited.pop(panel, np.zeros((0, 0)))
        cross = -later @ carried
        inverse = np.block([[top.T @ (top / pivots[a:b, None]) - carried.T @ cross, cross.T], [cross, later]])
        wanted = local[sets[asked[panel]]]
        blocks[asked[panel]] = inverse[wanted[:, :, None], wanted[:, None, :]]
        for child in children[panel]:
            shared = local[fronts[child][edges[child + 1] - edges[child] :]]
            inherited[child] = inverse.take(shared, 0).take(shared, 1)
    return blocks
