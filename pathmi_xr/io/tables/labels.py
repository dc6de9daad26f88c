"""The labels that tell cells apart."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .numbers import MISSING, NUMBER
from .table import Roles, Table, as_text

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def distinct_labels(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's label, counted in order of appearance, and those labels.

    They are integers if all print back as they were written, and otherwise they stay as they are.
    """
    codes, cells = pd.factorize(column)
    texts = [as_text(cell) for cell in cells.tolist()]
    if all(map(_INTEGER.fullmatch, texts)):
        labels = np.array(texts).astype(np.int64)
    else:
        labels = cells if cells.dtype.kind == "f" else np.array(texts)
    merged, labels = pd.factorize(labels)
    return merged[codes], labels


def cell_numbers(columns: Sequence[np.ndarray], rows: int) -> np.ndarray:
    """A number for each row, which is the same where all its labels are."""
    cells = np.zeros(rows, int)
    for column in columns:
        codes = pd.factorize(column, use_na_sentinel=False)[0]
        cells = pd.factorize(cells * rows + codes)[0]
    return cells


def _is_unlabelled(column: np.ndarray) -> np.ndarray:
    """A word such as None is a label, unless the others are numbers."""
    codes, cells = pd.factorize(column)
    texts = [as_text(cell) for cell in cells]
    is_word = [text.casefold() in MISSING for text in texts]
    others = [text for text, word in zip(texts, is_word, strict=True) if not word]
    are_numbered = bool(others) and all(map(NUMBER.fullmatch, others))
    return np.array([*(word and are_numbered for word in is_word), True])[codes]


def _filled_down(column: np.ndarray) -> np.ndarray:
    """A column that gives each label once, with that label in the empty cells below it too."""
    is_empty = pd.isna(column)
    if is_empty[0] or ((column[1:] == column[:-1]) & ~is_empty[1:]).any():
        return column
    return column[np.maximum.accumulate(np.where(is_empty, 0, np.arange(len(column))))]


def with_all_labels(table: Table, roles: Roles, notes: list[str]) -> Table:
    """Labels are filled down if that gives no cell a time twice. Rows with none are left out."""
    positions = [x for x in roles.labels if x != roles.time and pd.isna(table.columns[x]).any()]
    filled = list(table.columns)
    for position in positions:
        filled[position] = _filled_down(filled[position])
    changed = [x for x in positions if filled[x] is not table.columns[x]]
    if changed:
        keys = [*roles.labels] if roles.time is None else [*roles.labels, roles.time]
        frames = cell_numbers([filled[x] for x in keys], len(table.lines))
        if frames.max() + 1 == len(frames):
            names = " and ".join(map(table.name, changed))
            notes.append(f"Where {names} is empty, a row takes the label above it.")
            table = replace(table, columns=filled)
    is_unlabelled = np.zeros(len(table.lines), bool)
    for position in roles.labels:
        lacking = _is_unlabelled(table.columns[position])
        if lacking.all():
            raise ValueError(f"{table.name(position)} is empty, so it cannot tell cells apart.")
        if (lacking & ~is_unlabelled).any():
            rows = np.flatnonzero(lacking & ~is_unlabelled)
            notes.append(
                f"{table.places(rows)}: {table.name(position)} gives no label, so what stands "
                "there belongs to no cell and is left out."
            )
        is_unlabelled |= lacking
    return table.select(~is_unlabelled)
