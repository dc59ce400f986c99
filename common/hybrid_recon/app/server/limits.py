"""What one client may take of the server."""

from dataclasses import dataclass

from hybrid_recon.settings import as_count, as_number


@dataclass(frozen=True)
class Limits:
    """A client that passes one loses its own scan.

    Attributes:
        message_mb: The size of one message.
        scan_gb: The size of all of a scan's messages, which are held on disk.
        kept_gb: The size of the folder of raw data that could not be reconstructed.
        connections: How many may be open at once.
        idle_seconds: How long a message may take to arrive, or to be taken.
    """

    message_mb: float = 64.0
    scan_gb: float = 16.0
    kept_gb: float = 64.0
    connections: int = 4
    idle_seconds: float = 300.0

    def __post_init__(self) -> None:
        as_count("connections", self.connections)
        for name in ("message_mb", "scan_gb", "idle_seconds"):
            as_number(name, getattr(self, name), 1e-6)
        as_number("kept_gb", self.kept_gb)
