"""ACS through the server, from the last readout to the image, beside BART's ecalib and pics; and its memory."""

import re
import tempfile
import time
from functools import partial
from pathlib import Path

from hybrid_recon.app.server.channel import Channel
from hybrid_recon.app.server.limits import Limits
from hybrid_recon.mri.io.mrd import stream
from scripts.benchmarks.acs import scan_of, with_bart
from scripts.benchmarks.mrd_client import CLOSE, connect, served, slice_messages
from scripts.benchmarks.timing import Benchmark, Figures, best_times, run_benchmarks

_SCANS = 200


def _wait(port: int, messages: list[bytes]) -> float:
    with connect(port) as connection:
        connection.sendall(b"".join(messages[:-1]))
        time.sleep(0.05)  # A scanner takes longer over its readouts than the server does.
        start, channel = time.perf_counter(), Channel(connection, Limits())
        connection.sendall(messages[-1] + CLOSE)
        while (kind := channel.receive()[0]) != stream.IMAGE:
            assert kind != stream.CLOSE, "the server sent no image"
        seconds = time.perf_counter() - start
        connection.close()
    return seconds


def _gigabytes(process: int, name: str) -> float:
    return int(re.findall(rf"{name}:\s*(\d+)", Path(f"/proc/{process}/status").read_text())[0]) / 2**20


def one_slice(repeats: int) -> Figures:
    plane = scan_of(320, 16, "random_1d")[0]
    messages = slice_messages(plane.kspace.mT.numpy())
    with tempfile.TemporaryDirectory() as folder, served(Path(folder)) as (port, process):
        own = {
            "seconds": min(_wait(port, messages) for _ in range(repeats + 1)),
            "peak_gb": _gigabytes(process, "VmHWM"),
        }
    return own | best_times({"peer_seconds": partial(with_bart, plane)}, repeats)


def memory(repeats: int) -> Figures:
    """Resident gigabytes after so many scans of 8 × 128²."""
    messages, figures = slice_messages(scan_of(128, 8, "random_1d")[0].kspace.mT.numpy()), {}
    with tempfile.TemporaryDirectory() as folder, served(Path(folder)) as (port, process):
        for done in range(1, _SCANS + 1):
            _wait(port, messages)
            if done in (10, _SCANS // 2, _SCANS):
                figures[f"after_{done}"] = _gigabytes(process, "VmRSS")
    return figures


BENCHMARKS: dict[str, Benchmark] = {"one_slice": one_slice, "memory": memory}

if __name__ == "__main__":
    run_benchmarks(__doc__, BENCHMARKS, repeats=3)
