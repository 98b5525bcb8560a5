"""Fits the cost model of lu="auto" to a study's CSV, and prints native/core/lu/mode.cpp's table."""

from __future__ import annotations

import argparse

import numpy as np

MODES = ("standard", "dense", "structured")


def features(
    rows: np.ndarray,
    cols: np.ndarray,
    trailing: np.ndarray,
    zero_rows: np.ndarray,
    zero_cols: np.ndarray,
) -> np.ndarray:
    """The same terms, in the same order, as in native/core/lu/mode.cpp."""
    first = np.minimum(zero_rows, cols - zero_cols)
    rank = first + np.minimum(rows - zero_rows, cols - first)
    updates = rank * (rows - rank / 2)
    first = first * (zero_cols > 0)
    terms = [
        np.ones(len(rows)),
        rank,
        rows * (cols + trailing),
        updates,
        updates * cols,
        updates * trailing,
    ]
    terms += [
        first * (rows - first / 2) * zero_cols,
        first * (rows - zero_rows),
        zero_rows * zero_cols,
    ]
    return np.stack(terms, axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", help="systems.csv from `pyfatrop-mu study`")
    table = np.genfromtxt(parser.parse_args().csv, delimiter=",", names=True)
    # Where no rows are carried, every stage factors a matrix of the same, known, shape.
    table = table[
        (table["n_h"] + table["n_v"] > 0) & (table["n_h"] <= table["n_u"]) & (table["n_c"] == 0)
    ]
    rows, cols = table["n_h"] + table["n_v"], table["n_u"] + table["n_z"]
    terms = features(rows, cols, table["n_x"] + 1, table["n_h"], table["n_z"])
    times = np.stack([1e9 * table[f"time_lu_{mode}"] / table["K"] for mode in MODES], axis=1)
    # One weighting for all modes, so that the fit of a difference is the difference of the fits.
    weights = 1 / times[:, 1:].mean(axis=1, keepdims=True)
    costs = np.linalg.lstsq(terms * weights, times * weights, rcond=None)[0]
    for mode, own in zip(MODES, costs.T, strict=True):
        print("{" + ", ".join(f"{cost:.4g}" for cost in own) + f"}},  // {mode}")
    chosen = np.take_along_axis(times, (terms @ costs).argmin(axis=1)[:, None], axis=1)
    ratio = chosen.sum() / times.sum(axis=0).min()
    print(f"// {len(table)} systems; LU time over the best fixed mode's: {ratio:.3f}")


if __name__ == "__main__":
    main()
