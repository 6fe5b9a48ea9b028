"""The search for a small player: SciPy's SLSQP, which is dense."""

import functools
from typing import Any

import numpy as np

from gnejax.analysis.deviations.evidence import Evidence
from gnejax.analysis.deviations.functions import finite, magnitudes
from gnejax.muting import muted

_HALVINGS = 20  # Of the way to a start where a function is undefined: to a millionth of it
_HIGH, _STEEP = 1e10, 1e3  # Stand for a value and a slope that are not finite, in units of order 1
_DEPENDENT = 1e-10  # The pivot below which a scaled equality repeats the others
_OPTIONS = {"ftol": 1e-14, "maxiter": 100}  # Gains can be as small as the square of `tol`.


def search(player: Evidence, restarts: int, random: np.random.Generator) -> None:
    """Descend from x and from perturbed starts. `player` keeps what is found."""
    _descend(player, player.x, player.size)
    for start, unit in player.restarts(restarts, random):
        _descend(player, start, unit)


def _descend(player: Evidence, start: np.ndarray, unit: np.ndarray) -> None:
    """Run SLSQP on z = (y - x) / unit, with the cost and each row scaled to order 1."""
    from scipy.optimize import Bounds, minimize

    for _ in range(_HALVINGS):
        first = _visit(player, start)
        if np.isfinite(first[:, 0]).all():
            break
        start = (start + player.x) / 2
    slopes = np.vstack([player.cost_slopes, _dense(player.row_slopes)])
    spans = np.maximum(slopes, magnitudes(first[:, 1:])) @ unit
    spans[0] += player.curvature @ unit
    spans[spans == 0] = 1

    @functools.lru_cache(maxsize=1)
    def scaled(key: bytes) -> np.ndarray:
        table = _visit(player, player.clip(player.x + unit * np.frombuffer(key)))
        table[0, 0] -= player.cost
        table[:, 1:] *= unit
        table /= spans[:, None]
        if not np.isfinite(table).all():
            # Where a function is undefined, a high value sends the line search back.
            table[:, 0] = np.nan_to_num(table[:, 0], nan=_HIGH, posinf=_HIGH, neginf=-_HIGH)
            table[:, 1:] = np.nan_to_num(table[:, 1:], posinf=_STEEP, neginf=-_STEEP)
        return table

    def constraint(kind: str, rows: np.ndarray) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda z: -scaled(z.tobytes())[rows, 0],
            "jac": lambda z: -scaled(z.tobytes())[rows, 1:],
        }

    equalities = 1 + np.flatnonzero(player.equality)
    normals = finite(first[equalities, 1:]) * unit / spans[equalities, None]
    kinds = {"eq": equalities[_independent(normals)], "ineq": 1 + np.flatnonzero(~player.equality)}
    with muted("Values in x were outside bounds"):
        minimize(
            lambda z: scaled(z.tobytes())[0, 0],
            (start - player.x) / unit,
            jac=lambda z: scaled(z.tobytes())[0, 1:].copy(),
            method="SLSQP",
            bounds=Bounds((player.lower - player.x) / unit, (player.upper - player.x) / unit),
            constraints=[constraint(kind, rows) for kind, rows in kinds.items() if len(rows)],
            options=_OPTIONS,
        )


def _visit(player: Evidence, y: np.ndarray) -> np.ndarray:
    """The cost and then the rows: each a value, followed by its gradient."""
    cost, gradient, values, jacobian = player.visit(y)
    return np.vstack([np.append(cost, gradient), np.column_stack([values, _dense(jacobian)])])


def _dense(matrix: Any) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _independent(normals: np.ndarray) -> np.ndarray:
    """The indices of a largest independent set of rows. SLSQP gives up on dependent equalities."""
    from scipy.linalg import qr

    if not len(normals):
        return np.zeros(0, int)
    triangle, order = qr(normals.T, mode="r", pivoting=True)
    return order[: np.count_nonzero(np.abs(np.diagonal(triangle)) > _DEPENDENT)]
