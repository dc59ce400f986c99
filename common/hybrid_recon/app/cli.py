"""The `hybrid-recon` command."""

import argparse
import json
from collections.abc import Sequence
from dataclasses import fields
from importlib import import_module
from pathlib import Path
from typing import Any

import yaml

from hybrid_recon._version import __version__
from hybrid_recon.app.quick_start import start_quickly
from hybrid_recon.app.server.limits import Limits
from hybrid_recon.engine.bundles import available_bundles, bundle_metadata, bundle_root
from hybrid_recon.errors import exit_on_error


def main(arguments: Sequence[str] | None = None) -> None:
    options = _parser().parse_args(arguments)
    with exit_on_error():
        if arguments is None and options.command in (_run, _simulate, _serve):  # The process is this command's own.
            start_quickly()
        elif arguments is None and options.command is _check:
            import_module("hybrid_recon.engine.runtime").tune_process()
        options.command(options)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="hybrid-recon", description="Reconstruct medical images from raw data.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, action: Any, summary: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        subparser.set_defaults(command=action)
        return subparser

    command("list", _list, "Show the bundles and their methods.")
    command("inspect", _inspect, "Show what a raw scan holds, or draft a description of a folder.").add_argument(
        "file", type=Path, metavar="FILE"
    )

    check = command("check", _check, "Check any tool's image against its scan's data, and write a report.")
    check.add_argument("scan", type=Path, metavar="SCAN")
    check.add_argument("image", type=Path, metavar="IMAGE", help="on the scan's grid, in the units of our own images")
    check.add_argument("--output_dir", type=Path, default=Path("checks"), metavar="DIR", help="default: checks")
    check.add_argument("--residual_tolerance", type=float, metavar="SHARE", help="of the data; default: by its kind")

    simulate = command("simulate", _simulate, "Write a bundle's example scan, and its true image.")
    run = command("run", _run, "Reconstruct scans with a bundle's inference.json.")
    export = command("export", _export, "Write a bundle, with the library inside it, as one archive for a model zoo.")
    serve = command("serve", _serve, "Reconstruct the MRI scans that clients stream over MRD's protocol.")
    serve.add_argument("--port", type=int, default=9002, help="default: 9002; 0 takes any that is free")
    serve.add_argument("--host", default="127.0.0.1", help="default: this machine alone. MRD has no authentication")
    serve.add_argument("--keep_dir", type=Path, default=Path("unreconstructed"), metavar="DIR", help="for raw data")
    serve.add_argument("--memory_gb", type=float, metavar="GB", help="the most that it may allocate; default: no cap")
    for limit in fields(Limits):
        serve.add_argument(
            f"--{limit.name}", type=type(limit.default), default=limit.default, help="a limit; default: %(default)s"
        )
    for subparser in (simulate, run, export, serve):
        subparser.add_argument("bundle", metavar="BUNDLE", help=f"{', '.join(available_bundles())}, or a folder")
    for subparser in (simulate, export):
        subparser.add_argument("folder", type=Path, metavar="DIR", help="where to write it")
    run.add_argument(
        "input", type=Path, nargs="*", metavar="INPUT", help="scans, or folders of them (default: the example)"
    )
    run.add_argument("--output_dir", type=Path, metavar="DIR", help="where each scan's folder goes (default: out)")
    run.add_argument("--method", help="the bundle's own method, or a baseline; see `hybrid-recon list`")
    run.add_argument("--weights", type=Path, metavar="FILE", help="other weights than those that ship")
    run.add_argument("--device", help="auto, cpu, cuda or cuda:N")
    run.add_argument("--output_format", help="nifti; or dicom, tiff or zarr as well")
    run.add_argument("--reference_dicom", type=Path, metavar="PATH", help="DICOM to take the patient and study from")
    run.add_argument("--guide", type=Path, metavar="PATH", help="for dcnwpdc: an image of another contrast")
    run.add_argument("--verify", nargs="?", const="true", metavar="true", help="also test on withheld measurements")
    run.add_argument("--probe", nargs="?", const="true", metavar="true", help="also try virtual lesions in the scan")
    run.add_argument("--probe_at", type=float, nargs=3, metavar=("X", "Y", "Z"), help="one lesion's place, in LPS mm")
    run.add_argument("--probe_mm", type=float, nargs="+", metavar="MM", help="the lesions' diameters")
    run.add_argument("--probe_contrast", type=float, metavar="VALUE", help="their contrast, in the image's units")
    run.add_argument("--complex", nargs="?", const="true", metavar="true", help="for MRI: also write the phase")
    run.add_argument("--overwrite", action="store_true", default=None, help="also redo the scans that are up to date")
    for subparser in (run, serve):
        subparser.add_argument(
            "--set",
            type=parse_setting,
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="any other key of inference.json",
        )
    return parser


def parse_setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"'{text}' is not KEY=VALUE")
    try:
        return key, json.loads(value)
    except ValueError:
        return key, value


def _list(options: argparse.Namespace) -> None:
    for name, root in available_bundles().items():
        metadata = bundle_metadata(root)
        config = json.loads((root / "configs" / "inference.json").read_text(encoding="utf-8"))
        print(f"{name} {metadata['version']}: {metadata['task']}")
        print(f"  methods: {', '.join(config['methods'])}\n  folder: {root}")


def _inspect(options: argparse.Namespace) -> None:
    # These need torch, which `--help` and `list` should not wait for.
    from hybrid_recon.app.scan_files import survey
    from hybrid_recon.app.starter import starting_description
    from hybrid_recon.formats.readers import find_scans, load_scan, reader_of

    if options.file.is_dir() and (reader_of(options.file) is None or find_scans(options.file) != [options.file]):
        scans, warnings = survey(options.file)
        if scans:
            _show({"scans": [scan.relative_to(options.file).as_posix() for scan in scans]}, warnings, False)
            return
        if description := starting_description(options.file):
            print(description, end="")
            return
    scan = load_scan(options.file)
    _show(scan.summary_with_accounts(), scan.warnings, None)


def _show(facts: dict[str, Any], warnings: list[str], flow_style: bool | None) -> None:
    print(yaml.safe_dump(facts, sort_keys=False, default_flow_style=flow_style, allow_unicode=True), end="")
    for warning in warnings:
        print(f"warning: {warning}")


def _check(options: argparse.Namespace) -> None:
    from hybrid_recon.app.audit import write_audit

    print(write_audit(options.scan, options.image, options.output_dir, options.residual_tolerance))


def _build(bundle: str, part: str, options: dict[str, Any]) -> Any:
    from hybrid_recon.engine.config import build  # MONAI takes seconds to import, and the other commands are quick.

    return build(bundle_root(bundle), part, options)


def _simulate(options: argparse.Namespace) -> None:
    print(_build(options.bundle, "example", {})(options.folder))


def _export(options: argparse.Namespace) -> None:
    from hybrid_recon.app.export import export_bundle

    print(export_bundle(options.bundle, options.folder))


def _serve(options: argparse.Namespace) -> None:
    from hybrid_recon.app.server.listener import Server, cap_memory
    from hybrid_recon.engine.surroundings import logging_to_console

    limits = Limits(**{limit.name: getattr(options, limit.name) for limit in fields(Limits)})
    settings = bundle_root(options.bundle), dict(options.set), (options.host, options.port), options.keep_dir, limits
    with logging_to_console(), Server(*settings) as server:
        server.warm_up()
        if options.memory_gb is not None:
            cap_memory(options.memory_gb)
        print(f"Listening on {options.host}, port {server.server_address[1]}", flush=True)
        server.serve_forever()


def _run(options: argparse.Namespace) -> None:
    given = {
        key: value
        for key, value in vars(options).items()
        if key not in ("command", "bundle", "set") and value not in (None, [])
    }
    run_bundle(options.bundle, given | dict(options.set))


def run_bundle(bundle: str, options: dict[str, Any]) -> list[Path]:
    """Its `inference.json`, with `options` for its keys, logging to standard output. Returns the results' folders."""
    from hybrid_recon.engine.runtime import process_group
    from hybrid_recon.engine.surroundings import logging_to_console, surroundings_kept

    with surroundings_kept(), logging_to_console(), process_group():
        (evaluator := _build(bundle, "evaluator", options)).run()
    return list(evaluator.targets.values())
