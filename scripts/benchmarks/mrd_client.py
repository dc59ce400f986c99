"""A server in a process of its own, and the least that a client needs to talk to it."""

import socket
import struct
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from hybrid_recon.mri.io.mrd import layout, stream

_HEADER = """<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>
<encodedSpace>{space}</encodedSpace><reconSpace>{space}</reconSpace><trajectory>cartesian</trajectory>
</encoding></ismrmrdHeader>"""
_SPACE = (
    "<matrixSize><x>{}</x><y>{}</y><z>1</z></matrixSize><fieldOfView_mm><x>240</x><y>240</y><z>5</z></fieldOfView_mm>"
)
CLOSE = struct.pack("<H", stream.CLOSE)


@contextmanager
def served(folder: Path, *options: str) -> Iterator[tuple[int, int]]:
    """The port of `hybrid-recon serve acs` on loopback, and its process's number."""
    code, settings = "from hybrid_recon.app.cli import main; main()", ["--port", "0", "--keep_dir", str(folder)]
    command = [sys.executable, "-c", code, "serve", "acs", *settings, *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        assert server.stdout is not None
        try:
            yield int(next(line for line in server.stdout if line.startswith("Listening")).split()[-1]), server.pid
        finally:
            server.terminate()


def slice_messages(kspace: np.ndarray) -> list[bytes]:
    """The header, and each sampled line of (coil, ky, kx)."""
    coils, ny, nx = kspace.shape
    xml, lines = _HEADER.format(space=_SPACE.format(nx, ny)).encode(), np.flatnonzero(kspace.any((0, 2)))
    heads = np.zeros(len(lines), layout.HEAD)
    heads["active_channels"], heads["number_of_samples"], heads["center_sample"] = coils, nx, nx // 2
    heads["idx"][layout.STEPS[0]], heads["flags"][-1] = lines, layout.flag_bits(layout.LAST_IN_SLICE)
    for name, direction in zip(layout.DIRECTIONS, np.eye(3), strict=True):
        heads[name] = direction
    readouts = (
        head.tobytes() + kspace[:, line].astype("<c8").tobytes() for head, line in zip(heads, lines, strict=True)
    )
    return [
        struct.pack("<HI", stream.HEADER, len(xml)) + xml,
        *(struct.pack("<H", stream.READOUT) + each for each in readouts),
    ]


def connect(port: int) -> socket.socket:
    return socket.create_connection(("127.0.0.1", port), timeout=120)
