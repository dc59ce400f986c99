"""Where readouts come from. Each vendor's file is shown as an ISMRMRD one, so that one reader serves them all."""

from collections.abc import Iterator
from typing import Literal, Protocol

import h5py
import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.mri.io.mrd.header import Header, parse_header
from hybrid_recon.mri.io.mrd.layout import HEAD

Field = Literal["data", "traj"]
_CHUNK = 256  # rows read at once


class Source(Protocol):
    """An open measurement. `heads` has the type `layout.HEAD`, with a row for each readout."""

    header: Header
    heads: np.ndarray

    def rows(self, field: Field, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each wanted row's number and flat float32 values: (coil, sample, part), or (sample, dimension)."""


def header_in(group: h5py.Group) -> Header:
    return parse_header(np.ravel(group["xml"][()])[0])


class Hdf5Source:
    """One dataset of an ISMRMRD file."""

    def __init__(self, group: h5py.Group) -> None:
        self.header = header_in(group)
        if "data" not in group or not len(table := group["data"]):
            held = "reconstructed images" if any(name.startswith("image") for name in group) else "a header"
            raise InputError(f"has {held} but no readouts; give the ISMRMRD file of the raw data")
        check_size(table.shape, table.dtype.itemsize)
        self._table = table
        # Whole rows, because h5py leaks the samples of rows that it reads only the heads of.
        self.heads = np.concatenate(
            [table[at : at + _CHUNK]["head"].astype(HEAD) for at in range(0, len(table), _CHUNK)]
        )

    def rows(self, field: Field, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        for start in range(0, len(self.heads), _CHUNK):
            if len(rows := start + np.flatnonzero(wanted[start : start + _CHUNK])):
                chunk = self._table[rows[0] : rows[-1] + 1][field]
                yield from ((int(row), chunk[row - rows[0]].astype(np.float32, copy=False)) for row in rows)
