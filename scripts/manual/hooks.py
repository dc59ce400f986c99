"""MkDocs' hook. The site has the repository's own layout, so the same links work in both."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).resolve().parents[2]
_PAGES = ("README.md", "CONTRIBUTING.md", "CITATION.cff", "LICENSE", "docs/**/*.*", "bundles/*/docs/*.*")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = [path.relative_to(_ROOT).as_posix() for pattern in _PAGES for path in sorted(_ROOT.glob(pattern))]
    return Files([*theme, *(File(path, str(_ROOT), config.site_dir, config.use_directory_urls) for path in paths)])
