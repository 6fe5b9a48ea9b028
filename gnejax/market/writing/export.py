"""Results as CSV and as JSON."""

import json
from typing import Any

import numpy as np
import pandas as pd

import gnejax as gx
from gnejax.market.study import Study
from gnejax.tables.spreadsheet import as_text

FORMAT_VERSION = 1


def as_csv(table: pd.DataFrame, semicolons: bool) -> str:
    """With every digit, and no name that a spreadsheet would run."""
    table = _with_labels(table)
    for column in table.select_dtypes(exclude="number"):
        table[column] = table[column].map({text: as_text(text) for text in table[column].unique()})
    separator, decimal = ";," if semicolons else ",."
    header = [as_text(name) for name in table.columns]
    return table.to_csv(
        index=False, header=header, sep=separator, decimal=decimal, lineterminator="\n"
    )


def as_json(study: Study, sensitivity: pd.DataFrame | None = None) -> str:
    """The inputs and the results. A number that is not finite is null."""
    market, solution, verification = study.market, study.solution, study.verification
    document: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "kind": "best_response" if market.is_response else "equilibrium",
        "market": {name: _plain(value) for name, value in vars(market).items()},
        "residual": _plain(solution.residual),
        "steps": _plain(solution.steps),
        "failures": study.failures,
        "verification": {
            name: _plain(getattr(verification, name))
            for name in ("is_equilibrium", "feasible", "gains", "relative_gains")
        },
        "allocation": _plain(solution.x),
        "income": _records(study.income),
        "limits": _records(study.limits),
        "sensitivity": None if sensitivity is None else _records(sensitivity),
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
            "residual": _plain(study.foresight.residual),
            **{name: _plain(incomes[name].to_numpy().reshape(shape)) for name in incomes},
        }
    return json.dumps(document, allow_nan=False) + "\n"


def _with_labels(table: pd.DataFrame) -> pd.DataFrame:
    return table.reset_index(drop=table.index.names == [None])


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    table = _with_labels(table)
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _statuses(batch: gx.Solution) -> list[str]:
    return [gx.Status(code).name.lower() for code in batch.status.tolist()]


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        return value
    return np.where(np.isfinite(value), np.asarray(value).astype(object), np.array(None)).tolist()
