"""Results as JSON."""

import json
from typing import Any

import numpy as np
import pandas as pd

import gnejax as gx
from gnejax.market.study import Study
from gnejax.reports.export import plain, records

FORMAT_VERSION = 1


def as_json(study: Study, sensitivity: pd.DataFrame | None = None) -> str:
    """The inputs and the results. A number that is not finite is null."""
    market, solution, verification = study.market, study.solution, study.verification
    document: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "kind": "best_response" if market.is_response else "equilibrium",
        "market": {name: plain(value) for name, value in vars(market).items()},
        "residual": plain(solution.residual),
        "steps": plain(solution.steps),
        "failures": study.failures,
        "verification": {
            "is_equilibrium": plain(verification.is_equilibrium),
            "feasible": plain(verification.feasible),
            "gains": _for_all(study, verification.gains),
            "relative_gains": _for_all(study, verification.relative_gains),
        },
        "allocation": plain(study.x),
        "declaration": records(study.declaration),
        "gsf": records(study.gsf),
        "income": records(study.income),
        "limits": records(study.limits),
        "sensitivity": None if sensitivity is None else records(sensitivity),
        "starts": None,
        "scenarios": None,
    }
    if study.starts is not None:
        document["starts"] = {"status": _statuses(study.starts), "spread": study.spread}
    if study.foresight is not None and study.scenario_incomes is not None:
        incomes = study.scenario_incomes.drop(columns="probability")
        shape = len(market.scenarios), len(market.players)
        document["scenarios"] = {
            "status": _statuses(study.foresight),
            "residual": plain(study.foresight.residual),
            **{name: plain(incomes[name].to_numpy().reshape(shape)) for name in incomes},
        }
    return json.dumps(document, allow_nan=False) + "\n"


def _for_all(study: Study, gains: np.ndarray) -> list[float | None]:
    """One for each genco. A follower has no move to gain by."""
    values = np.zeros(len(study.market.players))
    values[study.market.chooses] = gains
    return plain(values)


def _statuses(batch: gx.Solution) -> list[str]:
    return [gx.Status(code).name.lower() for code in batch.status.tolist()]
