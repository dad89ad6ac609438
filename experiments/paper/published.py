"""The paper's tables of improvements in dB. It gives its other results only as plots."""

REVERBERANT_COLUMNS = [f"condition {n}, {sexes}" for n in (1, 2) for sexes in ("f+f", "m+m", "f+m")]
REVERBERANT = {
    "sdri": {
        "auxiva": (2.98, 3.40, 2.95, 5.92, 7.55, 7.60),
        "mnmf": (1.25, 1.84, 1.97, 1.47, 2.00, 2.11),
        "t-ilrma": (3.30, 5.10, 3.95, 3.29, 4.95, 3.92),
        "ggd-ilrma": (5.13, 7.08, 5.81, 5.27, 7.40, 6.14),
        "ilrma": (5.03, 6.89, 5.72, 5.17, 7.31, 6.00),
        "m-mnmf": (1.05, 1.55, 1.69, 1.37, 1.87, 1.90),
        "m-ilrma": (7.39, 8.77, 7.87, 8.31, 10.06, 9.29),
    },
    "siri": {
        "auxiva": (10.09, 11.86, 10.20, 12.19, 14.58, 13.69),
        "mnmf": (1.58, 2.34, 2.57, 1.87, 2.59, 2.76),
        "t-ilrma": (6.02, 8.35, 6.91, 5.80, 8.00, 6.69),
        "ggd-ilrma": (8.10, 10.55, 8.96, 7.96, 10.75, 9.06),
        "ilrma": (7.83, 10.11, 8.67, 7.65, 10.31, 8.68),
        "m-mnmf": (1.60, 2.33, 2.60, 2.17, 2.85, 2.96),
        "m-ilrma": (10.80, 12.63, 11.47, 11.69, 14.06, 12.98),
    },
}

# The paper prints two figures for each pair of microphones.
MEASURED_COLUMNS = [f"mics {n} and {9 - n}" for n in (4, 3, 2, 1) for _ in range(2)]
MEASURED = {
    "sdri": {
        "auxiva": (2.59, 2.41, 0.45, 3.04, -0.01, 2.79, 1.84, 1.25),
        "mnmf": (-0.12, 1.72, -1.34, 1.17, -2.06, 1.51, -0.22, -0.46),
        "t-ilrma": (2.81, 3.46, 0.38, 2.97, 0.10, 3.69, 1.76, 1.60),
        "ggd-ilrma": (3.43, 4.63, 0.75, 3.42, 0.73, 4.58, 1.90, 1.86),
        "ilrma": (4.20, 5.16, 1.34, 3.94, 0.87, 4.62, 2.94, 2.62),
        "m-mnmf": (-0.99, 0.91, -2.16, 0.33, -2.75, 0.91, -0.81, -1.04),
        "m-ilrma": (5.98, 6.90, 1.50, 4.53, 2.57, 7.04, 3.87, 4.35),
    },
    "siri": {
        "auxiva": (10.81, 9.93, 8.49, 8.74, 8.65, 9.41, 11.09, 7.94),
        "mnmf": (0.60, 2.65, -0.15, 3.43, -0.74, 3.86, 1.17, 1.90),
        "t-ilrma": (7.16, 6.47, 4.26, 5.90, 4.18, 6.70, 6.11, 4.65),
        "ggd-ilrma": (8.38, 8.12, 5.09, 6.74, 5.41, 8.26, 6.65, 5.24),
        "ilrma": (8.64, 8.05, 5.40, 6.86, 5.61, 7.79, 7.62, 5.55),
        "m-mnmf": (-0.23, 1.42, -0.92, 2.11, -1.38, 2.76, 0.64, 0.84),
        "m-ilrma": (12.47, 10.71, 5.78, 8.06, 8.53, 10.93, 9.40, 8.25),
    },
}

DIAGNOSTICS = {
    "sparseness": {"ilrma": 0.65, "m-ilrma": 0.68},
    "orthogonality": {"ilrma": 0.99, "m-ilrma": 0.74},
    "uniqueness": {"ilrma": 68.53, "m-ilrma": 2.73},
}


def figure(experiment: str, score: str, method: str, column: str) -> float | None:
    """The paper's figure for a cell of our table, if it has one."""
    if experiment == "diagnostics":
        return DIAGNOSTICS[score].get(method)
    columns, tables = {
        "reverberant": (REVERBERANT_COLUMNS, REVERBERANT),
        "measured": (MEASURED_COLUMNS, MEASURED),
    }.get(experiment, ([], {}))
    row = tables.get(score, {}).get(method, ())
    values = [value for name, value in zip(columns, row, strict=False) if name == column]
    return sum(values) / len(values) if values else None
