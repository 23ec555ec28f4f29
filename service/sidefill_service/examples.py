"""The examples that /docs shows, by the name of their schema."""

from typing import Any

_DATASET_ID, _TIME = "5f0c2a9e7b1d4c3a8e6f9b20", "2026-01-15T09:30:00Z"
_DATASET_BODY = {
    "y": [[5.1, 6.0], [4.2, None], [6.3, 7.1]],
    "x": [[92], [None], [101]],
    "z": [[380, 510]],
    "row_ids": ["ada", "bea", "cyd"],
    "column_ids": ["north", "south"],
    "x_names": ["height"],
    "z_names": ["rain"],
}
_DATASET = {
    "id": _DATASET_ID,
    "created_at": _TIME,
    "files": {"y": "yields.csv"},
    "n_rows": 3,
    "n_columns": 2,
    "n_observed": 5,
    "x_names": ["height"],
    "z_names": ["rain"],
    "notes": ["x: missing values in 'height' are imputed."],
}
_JOB = {
    "id": "9a41d7c05e2b48f6a3c1e7d8",
    "dataset_id": _DATASET_ID,
    "name": "Spring trial",
    "files": {"y": "yields.csv"},
    "status": "running",
    "progress": {"stage": "sampling", "fraction": 0.6, "seconds_left": 2.5},
    "options": {"model": "auto", "seed": 1},
    "attempts": 1,
    "error": None,
    "created_at": _TIME,
    "started_at": _TIME,
    "finished_at": None,
    "links": {},
}
_ESTIMATED = {"mean": 5.2, "sd": 0.3, "lower": 4.6, "upper": 5.8}
_VALUES = {"level": 0.95, "median": [5.2]} | {name: [value] for name, value in _ESTIMATED.items()}
_PAGE = {"level": 0.95, "row_offset": 0, "next_row_offset": 1} | {
    name: [_VALUES[name]] for name in ("mean", "sd", "lower", "upper", "median")
}

EXAMPLES: dict[str, Any] = {
    "DatasetBody": _DATASET_BODY,
    "NewObservations": {
        "rows": ["bea", "dot"],
        "columns": ["south", "north"],
        "values": [5.3, 4.4],
        "new_rows": {"dot": {"height": 88}},
    },
    "DatasetInfo": _DATASET,
    "DatasetPage": {"items": [_DATASET], "next_cursor": None},
    "Preview": {
        "reading": {"y_layout": "wide", "y": {"header": True, "id_column": "variety"}},
        "notes": [],
        "y": {
            "n_rows": 2,
            "n_columns": 1,
            "columns": [
                {"name": "north", "kind": "number", "low": 5.1, "high": 5.1, "n_missing": 1}
            ],
            "row_ids": ["ada", "bea"],
            "rows": [[5.1], [None]],
        },
        "x": None,
        "z": None,
    },
    "InlineJobRequest": {
        "dataset": _DATASET_BODY,
        "options": {"seed": 1},
        "metadata": {"trial": "T7"},
    },
    "JobInfo": _JOB,
    "JobPage": {"items": [_JOB], "next_cursor": "41"},
    "FitSummary": {
        "verdict": {
            "trust": "good",
            "reasons": [],
            "n_tested": 352,
            "headline": "The fit passed validation on 352 held-out observations.",
        },
        "shares_a_unit": True,
        "model": "latent",
        "family": "gaussian",
        "column_scales": "shared",
        "censoring": "none",
        "outliers": "auto",
        "n_suspects": 0,
        "method": "gibbs",
        "sigma": 0.31,
        "tau": 0.12,
        "temperature": 4604.6,
        "rank": 1,
        "rank_cap": 12,
        "singular_values": _VALUES,
        "diagnostics": {
            "converged": True,
            "chains": 4,
            "warmup": 200,
            "draws": 250,
            "stored_draws": 1000,
            "rhat_median": 1.002,
            "rhat_max": 1.014,
            "ess_bulk_median": 820,
            "ess_bulk_min": 310,
            "ess_tail_min": 450,
            "sigma": {"rhat": 1.01, "ess_bulk": 390},
            "tau": {"rhat": 1.06, "ess_bulk": 55},
        },
        "validation": {
            "n_held_out": 352,
            "bilinear": {"rmse": 0.52, "coverage": 0.94},
            "latent": {"rmse": 0.35, "coverage": 0.95},
            "baseline": {"rmse": 0.74, "coverage": 0.94},
            "reason": "It predicted held-out cells better than the bilinear model did.",
        },
        "warnings": [],
    },
    "CoefficientPage": {"x_names": ["intercept"], "z_names": ["intercept"]} | _PAGE,
    "CellPage": {"row_ids": ["bea"], "column_ids": ["south"]} | _PAGE,
    "PredictionRequest": {
        "rows": ["bea", "dot"],
        "columns": ["south", "south"],
        "new_rows": {"dot": {"height": 88}},
    },
    "Overview": {
        "purpose": "choose",
        "reason": "The focus is on which are best (purpose: choose), because that was requested.",
        "names": {"row": "line", "rows": "lines", "column": "site", "columns": "sites"}
        | {"value": "yield"},
        "size": "2 lines and 2 sites, with 3 values and 25.0% of the cells missing",
        "sentences": ["Line bea has the highest average yield, 4.7 (95% interval 4.3 to 5.1)."],
        "sections": [{"id": "ranking", "title": "Which lines are best"}],
        "ranking": None,
        "legend": [],
        "needs": [],
    },
    "ContrastRequest": {"first": {"rows": ["cyd"]}, "second": {"rows": ["ada", "bea"]}},
    "ImputationPage": {"row_ids": ["bea"], "column_ids": ["north", "south"], "row_offset": 1}
    | {"next_row_offset": 2, "imputations": [[[4.2, 5.0]], [[4.2, 5.5]]]},
    "Health": {"status": "ok"},
    "ProblemDetails": {
        "type": "urn:sidefill:problem:bad-input",
        "title": "Unprocessable Content",
        "status": 422,
        "detail": "options.sead: Unknown field.",
        "code": "invalid_argument",
        "errors": [
            {
                "pointer": "/options/sead",
                "code": "unknown_field",
                "detail": "options.sead: Unknown field.",
            }
        ],
    },
}
