"""Where a sheet's table begins: its row of headings, and the titles, units and comments around that."""

import re
from collections import Counter
from collections.abc import Callable

from abm_models.reading.cells import Cell, has_values, is_missing
from abm_models.reading.sheets import Sheet, names_in
from abm_models.support.errors import InputError

_SEARCHED_ROWS = 200
_UNIT = re.compile(r"\(\D*\)|\[\D*\]|:?-+:?")


def has_row_names(grid: Sheet, header: list[Cell], rows: list[list[Cell]]) -> bool:
    """Whether each row begins with its number, which has no heading, as R's write.table has it."""
    if grid.separator is None or header[0] is None or {len(row) for row in rows} != {len(header) + 1}:
        return False
    names = [str(row[0]) for row in rows]
    counted = names == [str(number + 1) for number in range(len(rows))]
    # After a comma, the last cell may instead be the decimals of the one before.
    sure = grid.separator in " \t" and counted and any(row[-1] is not None for row in rows)
    return sure or (grid.quoted_firsts and len(set(names)) == len(names) and rows[0][-1] is not None)


def _filled(row: list[Cell]) -> list[Cell]:
    return [cell for cell in row if cell is not None]


def _is_comment(row: list[Cell]) -> bool:
    return isinstance(row[0], str) and re.match(r"#(\s|$)", row[0]) is not None


def is_aside(grid: Sheet, row: int, header: list[Cell], first: bool) -> bool:
    """Whether a row below the header is a comment, the header again, or (first of all) the columns' units."""
    cells = grid.rows[row]
    if grid.header is not None:
        return False
    if _is_comment(cells) and len(_filled(cells)) < max(len(_filled(header)), 2):
        return True
    if first and len(_filled(header)) > 1 and all(_UNIT.fullmatch(str(cell)) for cell in _filled(cells)):
        return True
    return cells == header and not has_values(header)


def locate(
    grid: Sheet, expected: set[str], known: set[str], is_data: Callable[[list[Cell]], bool] | None
) -> tuple[list[Cell], int]:
    """The header, and the position of the first row below it."""
    rows = grid.rows[:_SEARCHED_ROWS]
    scores = [names_in(row, known) if names_in(row, expected) else 0 for row in rows]
    best = max(range(len(rows)), key=lambda row: (scores[row], len(_filled(rows[row]))))
    if scores[best] > 1 and not (is_data and is_data(rows[best])):
        return rows[best], best + 1

    width = Counter(len(_filled(row)) for row in reversed(rows)).most_common(1)[0][0]
    header: int | None = None
    # With too few known names, the header is the first full row of text in the block above the data.
    for position, row in enumerate(rows):
        if _is_comment(row) and len(_filled(row)) != width:
            continue
        full = len(_filled(row)) + (row[0] is None) >= width
        if is_data and is_data(row) and header is None and not _is_comment(row):
            return [f"column {number + 1}" for number in range(max(map(len, rows[position:])))], position
        if header is None and scores[position] and full:
            header = position
        elif is_data(row) if is_data else has_values(row) and (full or header is not None):
            if not _is_comment(row):
                break
        elif full and (
            header is None or (not scores[header] and _supersedes(grid, position, header, scores))
        ):
            header = position
    if header is None and not has_values(rows[0]) and len(rows) > 1:
        header = 0
    if header is None:
        raise InputError(
            f"{grid.name} has no row of column names above the data; add one, or if it is there and holds "
            "numbers or dates, map its other names with the option columns"
        )
    return rows[header], header + 1


def _supersedes(grid: Sheet, row: int, header: int, scores: list[int]) -> bool:
    """Whether a row of text is the header, and not the earlier one that was taken for it."""
    if any(map(is_missing, _filled(grid.rows[row]))):
        return False
    after_gap = grid.row_numbers[row] > grid.row_numbers[row - 1] + 1
    return after_gap or scores[row] > 0 or _is_comment(grid.rows[header])
