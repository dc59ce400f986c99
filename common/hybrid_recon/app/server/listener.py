"""Accepts clients, each in a thread of its own. One thread does all the solving, so memory holds one scan."""

import ipaddress
import logging
import socket
import socketserver
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from hybrid_recon.app.server.channel import Channel
from hybrid_recon.app.server.choices import Choice, Choices
from hybrid_recon.app.server.limits import Limits
from hybrid_recon.app.server.session import Session
from hybrid_recon.app.server.spool import Spool
from hybrid_recon.engine.config import build
from hybrid_recon.errors import HybridReconError, SettingError
from hybrid_recon.settings import as_number

_log = logging.getLogger(__name__)


def cap_memory(gigabytes: float) -> None:
    """A scan that needs more then fails, where the system would end the whole process."""
    import resource  # Windows has none.

    limit = int(as_number("memory_gb", gigabytes, 1) * 2**30)
    resource.setrlimit(resource.RLIMIT_DATA, (limit, resource.getrlimit(resource.RLIMIT_DATA)[1]))


class Server(socketserver.ThreadingTCPServer):
    """It listens from the moment it is made. `options` are keys of the bundle's `inference.json`."""

    allow_reuse_address = daemon_threads = True

    def __init__(
        self, root: Path, options: dict[str, Any], address: tuple[str, int], keep_dir: Path, limits: Limits
    ) -> None:
        self._root, self._choices, self._folder, self._limits = root, Choices(root, options), keep_dir, limits
        self._places, self._solver = threading.BoundedSemaphore(limits.connections), ThreadPoolExecutor(1)
        keep_dir.mkdir(0o700, parents=True, exist_ok=True)
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        try:
            super().__init__(address, socketserver.BaseRequestHandler)
        except (OSError, OverflowError) as error:
            raise SettingError(f"cannot listen on {address[0]}, port {address[1]}: {error}") from error
        if not ipaddress.ip_address(str(self.server_address[0])).is_loopback:
            _log.warning("warning: MRD has no authentication, so anyone who can reach this port can use the server.")

    def warm_up(self) -> None:
        """Runs the bundle's example, which loads the kernels."""
        with tempfile.TemporaryDirectory() as folder, suppress(HybridReconError):
            reconstructor, example = self._choices.reconstructor(Choice()), build(self._root, "example", {})
            self._solver.submit(reconstructor, reconstructor.load(example(Path(folder)))).result()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        if not (admitted := self._places.acquire(blocking=False)):
            with suppress(OSError):
                channel = Channel(request, self._limits)
                channel.tell("ERROR", f"The server has its {self._limits.connections} clients; try again later.")
                channel.finish(patience=0.05)
        return admitted

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            spool = Spool(self._folder, self._limits)
            Session(Channel(request, self._limits), spool, self._choices, self._solver).run()
        finally:
            self._places.release()

    def server_close(self) -> None:
        super().server_close()
        self._solver.shutdown(cancel_futures=True)
