"""The steps of earlier configs."""

from hybrid_recon.engine.bundles import find_shipped_packages
from hybrid_recon.engine.config import BundleParser
from hybrid_recon.engine.workflow import check_options, configure

__all__ = ["check_options", "configure", "run"]

find_shipped_packages()


def run(engine_id: str) -> None:
    """Builds and runs the engine with that id."""
    with (parser := BundleParser.current()).running():
        parser.get_parsed_content(engine_id).run()
