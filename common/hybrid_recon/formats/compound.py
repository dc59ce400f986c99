"""OLE compound files. olefile reads their directory; it would also read a whole stream for any part of one."""

from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.errors import InputError

_MAX_SMALL_STREAMS_BYTES = 2**28
_MAX_DEPTH = 32
_UNFINISHED = "is damaged, or is still being copied: its directory of streams makes no sense"


class CompoundFile:
    """Streams by their paths, in which case makes no difference."""

    def __init__(self, path: Path) -> None:
        import olefile  # Only this format needs it.

        class Directory(olefile.OleFileIO):
            def loadfat_sect(self, sect: Any) -> None:
                """olefile's own copies the table for each sector that it adds, which takes minutes for 20 GB."""
                for sector in sect if not isinstance(sect, bytes) else self.sect2array(sect):
                    if sector in (olefile.ENDOFCHAIN, olefile.FREESECT):
                        break
                    if len(self.fat) > self.nb_sect + self.sectorsize:
                        raise InputError("is damaged: its table of sectors is larger than the file")
                    self.fat.extend(self.sect2array(self.getsect(sector)))

            def loaddirectory(self, sect: int) -> None:
                _check_table(np.array(self.fat, np.uint32))
                super().loaddirectory(sect)
                if self.root.entry_type != olefile.STGTY_ROOT:
                    raise InputError(_UNFINISHED)

        self._path, self._streams = path, dict[str, tuple[int, int]]()
        with path.open("rb") as file, Directory(file) as ole:
            self._table, self._sector_bytes = np.array(ole.fat, np.uint32), ole.sectorsize
            self._cutoff, self._small_bytes = ole.minisectorcutoff, ole.minisectorsize
            folders, visited = [("", ole.root)], set()
            for prefix, folder in folders:
                if folder.sid in visited or prefix.count("/") > _MAX_DEPTH:
                    raise InputError(_UNFINISHED)
                visited.add(folder.sid)
                for entry in folder.kids:
                    folders += [(f"{prefix}{entry.name}/", entry)] * bool(entry.kids)
                    self._streams[f"{prefix}{entry.name}".lower()] = entry.isectStart, entry.size
            if ole.root.size > min(_MAX_SMALL_STREAMS_BYTES, path.stat().st_size):
                raise InputError(f"declares {ole.root.size} bytes of small streams, which is over the limit")
            self._small, self._small_table = b"", np.zeros(0, np.uint32)
            if ole.root.size:
                if ole.num_mini_fat_sectors > len(self._table):
                    raise InputError(_UNFINISHED)
                ole.loadminifat()
                _check_table(small_table := np.array(ole.minifat, np.uint32))
                self._small_table = small_table
                self._small = self._large(ole.root.isectStart, 0, ole.root.size)

    def size(self, name: str) -> int:
        """In bytes; 0 if there is no such stream."""
        return self._streams.get(name.lower(), (0, 0))[1]

    def read(self, name: str, start: int, count: int) -> bytes:
        sector, size = self._streams[name.lower()]
        if size >= self._cutoff:
            return self._large(sector, start, count)
        sectors, step = _chain(self._small_table, sector, -(-size // self._small_bytes)).tolist(), self._small_bytes
        return b"".join(self._small[each * step : (each + 1) * step] for each in sectors)[start : start + count]

    def _large(self, sector: int, start: int, count: int) -> bytes:
        step = self._sector_bytes
        sectors = _chain(self._table, sector, -(-(start + count) // step))[start // step :]
        parts = []
        with self._path.open("rb") as file:
            for run in np.split(sectors, np.flatnonzero(np.diff(sectors) != 1) + 1):
                file.seek((int(run[0]) + 1) * step)
                parts.append(file.read(len(run) * step))
        if len(content := b"".join(parts)[start % step :][:count]) < count:
            raise InputError("is truncated", self._path)
        return content


def _check_table(table: np.ndarray) -> None:
    """A sector follows one other at most. Where the table is still zeros, they all lead to the first."""
    if np.count_nonzero(table == 0) > 1:
        raise InputError(_UNFINISHED)


def _chain(table: np.ndarray, sector: int, count: int) -> np.ndarray:
    """That many sectors of a stream. Most follow one another, so they are taken a run at a time."""
    runs, left, window = [], count, count
    while left:
        if sector >= len(table) or count > len(table):
            raise InputError("is truncated or damaged: a stream leads out of the file")
        ahead = table[sector : sector + min(left, window)]
        breaks = np.flatnonzero(ahead != np.arange(sector + 1, sector + 1 + len(ahead)))
        length = int(breaks[0]) + 1 if len(breaks) else len(ahead)
        runs.append(np.arange(sector, sector + length))
        sector, left, window = int(ahead[length - 1]), left - length, 4 * length + 256
    return np.concatenate(runs)
