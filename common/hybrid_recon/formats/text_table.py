"""Numbers in a text file, as NumPy, a spreadsheet or a person writes them."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import read_text
from hybrid_recon.formats.numbers import has_decimal_comma, read_number, starts_as_number, unit_in

TABLE_SUFFIXES = (".txt", ".csv", ".tsv")
_COMMENT = re.compile(r"(^|\s)(#|//).*|^\s*(%|sep=.\s*$).*")
_WITH_ONE_COMMA = re.compile(r"[+−-]?[0-9]+,[0-9]+([eE][+-]?[0-9]+)? ?(°|deg)?")
_MAY_MARK_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}\.[0-9]{3}")


@dataclass(frozen=True)
class Table:
    """`values` (row, column), each column in the unit of its title. The `titles` are empty where there are none."""

    values: np.ndarray
    titles: list[str]


def read_table(path: Path, unit: str = "", list_length: int | None = None) -> Table:
    """Passes over titles, comments, empty rows and columns, and titled columns with no number; and nothing else.

    Args:
        unit: that of a column whose title names none.
        list_length: if one column is expected, its length. So many lines like `0,25` then have a decimal comma.
    """
    numbered = enumerate((_COMMENT.sub("", line).rstrip(" ") for line in read_text(path).split("\n")), 1)
    lines = {number: line for number, line in numbered if line.strip(' \t,;|"')}
    first = next((number for number, line in lines.items() if _holds_numbers(line)), None)
    if first is None:
        raise InputError("holds no line that starts with a number")
    title = next((line for number, line in reversed(lines.items()) if number < first), "")
    lines = {number: line for number, line in lines.items() if number >= first}
    delimiter = _delimiter([line.strip() for line in lines.values()], title, list_length)
    rows = {number: _cells(line, delimiter) for number, line in lines.items()}
    filled = sorted({column for cells in rows.values() for column, cell in enumerate(cells) if starts_as_number(cell)})
    named = _cells(title, delimiter) if delimiter in title and (len(filled) > 1 or delimiter != " ") else []
    titles = [named[column] if len(named) > filled[-1] else title * (len(filled) == 1) for column in filled]
    remarks = {column for column, name in enumerate(named) if name} - {*filled}
    units = [unit_in(each) or unit for each in titles]
    commas = any(has_decimal_comma(cell) for cells in rows.values() for cell in cells)
    values = []
    for number, cells in rows.items():
        try:
            if (count := sum(bool(cell) for column, cell in enumerate(cells) if column not in remarks)) != len(filled):
                raise InputError(f"it has {count} values, where the table has {len(filled)} columns")
            values.append([_value(cells[column], own, commas) for column, own in zip(filled, units, strict=True)])
        except InputError as error:
            raise InputError(f"line {number}: {error.cause}") from error
    return Table(np.array(values), titles)


def counts_rows(column: np.ndarray) -> bool:
    """Whether it numbers the rows, from 0 or 1."""
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())


def _holds_numbers(line: str) -> bool:
    return starts_as_number(re.split(r"[\s;|\"]|,(?![0-9])|(?<![0-9]),", line.lstrip(" \t,;|\"'"), maxsplit=1)[0])


def _delimiter(lines: list[str], title: str, list_length: int | None) -> str:
    for mark in ";\t|":
        if any(mark in line for line in lines):
            return mark
    if any("," not in line for line in lines) and all("," not in line or _one_number(line) for line in lines):
        return " " if any(len(line.split()) > 1 and not _one_number(line) for line in lines) else ";"
    if all(_WITH_ONE_COMMA.fullmatch(line) for line in lines):
        if len(lines) != list_length or re.search(r",\S", title):
            return ","
        before, after = zip(*(line.replace("−", "-").split(",") for line in lines), strict=True)
        if not title and counts_rows(np.array(before, float)) and len(set(after)) > 1:
            raise InputError(
                f"'{lines[-1]}' may have a decimal comma, or be a row's number and its value; "
                "write decimals with a point, or give each column a title"
            )
        return ";"
    spaced = any(re.search(r"[0-9.°] +[+−-]?\.?[0-9]", line) and '"' not in line for line in lines)
    return " " if spaced else ","


def _one_number(line: str) -> bool:
    try:
        read_number(line.strip("\"'"), "deg", comma_is_decimal=True)
    except InputError:
        return False
    return not re.search(r"[0-9] [0-9]{3}(?![0-9]*,)", line)  # `100 200` is two.


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip(",") for cell in line.split()]
    if delimiter == "\t":  # Several may only line the columns up.
        return [cell.strip(' "') for cell in re.split(r"\s*\t\s*", line.strip())]
    return [cell.strip(" \t'") for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _value(cell: str, unit: str, commas: bool) -> float:
    if commas and _MAY_MARK_THOUSANDS.fullmatch(cell):
        raise InputError(f"'{cell}' has a point, where other numbers have a decimal comma; write them all one way")
    return read_number(cell, unit, commas)
