"""A scan description to start from, for a folder of projections in no format that we know."""

import json
import re
from collections import defaultdict
from itertools import islice, takewhile
from pathlib import Path

from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import open_array
from hybrid_recon.formats.files import suffix_of
from hybrid_recon.formats.stacks import MAX_FILES, PICTURE_SUFFIXES, matching_files, natural_order

_ROLES = {
    "dark": r"dark|offset|black|(?<![a-z])(df|dc|di)(?![a-z])",
    "photons": r"flat|white|bright|gain|open.?beam|blank|(?<![a-z])(ff|ob|io|i0|air|ref\w*)(?![a-z])",
}
_ANGLES = re.compile(r"angle|theta", re.IGNORECASE)


def starting_description(folder: Path) -> str | None:
    """As YAML, with a comment on each guess; None if the folder and those in it hold no stack of frames."""
    groups = _groups(folder)
    roles: dict[str, list[str]] = defaultdict(list)
    for pattern in sorted(groups, key=lambda pattern: -len(groups[pattern])):
        roles[next((role for role, words in _ROLES.items() if re.search(words, pattern.lower())), "data")].append(
            pattern
        )
    if not roles["data"]:
        return None
    data = roles["data"][0]
    shape = [size for size in open_array(folder / data).shape if size > 1]
    if len(shape) not in (2, 3) or (len(shape) == 2 and len(groups[data]) == 1 and len(roles["data"]) > 1):
        return None
    views = shape[0]
    lines = [
        f"# {folder.name!r} is of no known format. Save this in it as scan.yaml, check each CHECK, and run that file.",
        "kind: ct",
        f"data: {_quoted(data)}  # {' x '.join(map(str, shape))}",
        f"axes: {'[view, row, column]' if len(shape) == 3 else '[view, column]'}",
    ]
    if roles["photons"]:
        lines.append(f"photons: {_quoted(_joined(folder, roles['photons'], groups))}  # the flats")
    else:
        lines.append(
            "photons: auto  # CHECK: no flats were found. For line integrals, put `values: line_integral` instead"
        )
    if roles["dark"]:
        lines.append(f"dark: {_quoted(_joined(folder, roles['dark'], groups))}")
    lists = sorted(file.name for file in folder.iterdir() if _ANGLES.search(file.name) and _has_angles(file, views))
    step = 180 / (views - views % 2)  # An odd number of views usually includes both ends.
    angles = _quoted(lists[0]) if lists else f"{{start: 0, step: {step:.8g}}}  # CHECK: this is half a turn"
    lines += [
        "geometry:",
        "  beam: parallel  # CHECK: for a lab scanner it is cone, with the two distances",
        "  # source_to_center_mm: 100",
        "  # source_to_detector_mm: 500",
        f"  angles_deg: {angles}",
        "  column_mm: 1  # CHECK: the detector's pixel size",
        "  column_offset_mm: auto",
    ]
    if len(shape) == 3:
        lines += [f"# rows: [{shape[1] // 2}, {shape[1] // 2 + 1}]  # to try the middle slice first", "# binning: 2"]
    lines += [f"# Not used: {_quoted(pattern)}" for pattern in roles["data"][1:6]]
    return "\n".join(lines) + "\n"


def _groups(folder: Path) -> dict[str, list[Path]]:
    """The arrays in a folder and in those directly in it, by a pattern that has `*` for each number that varies."""
    alike: dict[str, list[Path]] = defaultdict(list)
    for file in sorted(
        [*islice(folder.glob("*"), MAX_FILES), *islice(folder.glob("*/*"), MAX_FILES)], key=natural_order
    ):
        name = file.relative_to(folder)
        hidden = any(part.startswith(".") for part in name.parts)
        if (
            suffix_of(file) in (*PICTURE_SUFFIXES, ".npy")
            and not hidden
            and not _ANGLES.fullmatch(file.stem.rstrip("s"))
        ):
            alike[(name.parent / re.sub(r"[0-9]+", "0", name.name)).as_posix()].append(file)
    groups = {}
    for files in alike.values():
        pieces = zip(*(re.split(r"([0-9]+)", file.name) for file in files), strict=True)
        pattern = "".join(each[0] if len(set(each)) == 1 else "*" for each in pieces)
        groups[_narrowed(folder, (files[0].parent.relative_to(folder) / pattern).as_posix(), files)] = files
    return groups


def _narrowed(folder: Path, pattern: str, files: list[Path]) -> str:
    """With a `?` for each digit, where `*` would also match other files."""
    if pattern.count("*") != 1 or len(matching_files(folder / pattern)) == len(files):
        return pattern
    return pattern.replace("*", "?" * (len(files[0].relative_to(folder).as_posix()) - len(pattern) + 1))


def _joined(folder: Path, patterns: list[str], groups: dict[str, list[Path]]) -> str:
    """One pattern for several groups, such as the flats before and after, if there is one that takes nothing else."""
    common = "".join(
        next(iter(each)) for each in takewhile(lambda each: len(each) == 1, map(set, zip(*patterns, strict=False)))
    )
    joined = f"{common.rstrip('*?')}*{Path(patterns[0]).suffix}"
    whole = len(patterns) > 1 and len(matching_files(folder / joined)) == sum(len(groups[each]) for each in patterns)
    return joined if whole else patterns[0]


def _has_angles(file: Path, views: int) -> bool:
    try:
        return sorted(open_array(file).shape)[-1:] == [views]
    except InputError:
        return False


def _quoted(name: str) -> str:
    return json.dumps(name, ensure_ascii=False)
