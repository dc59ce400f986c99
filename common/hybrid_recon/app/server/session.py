"""One client's scan. Its slices are solved while the next ones arrive."""

import logging
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hybrid_recon.app.server.channel import Channel
from hybrid_recon.app.server.choices import Choice, Choices
from hybrid_recon.app.server.images import ImageWriter
from hybrid_recon.app.server.spool import Arrived, Spool
from hybrid_recon.errors import HybridReconError, InputError
from hybrid_recon.mri.io.mrd import layout, stream
from hybrid_recon.mri.io.mrd.accounts import counter_accounts
from hybrid_recon.mri.io.mrd.assembly import assemble
from hybrid_recon.mri.io.mrd.header import Header, parse_header
from hybrid_recon.mri.io.mrd.readouts import NOT_IMAGING, Readouts

_log = logging.getLogger(__name__)
_LONGEST_TEXT = 2**16


class Session:
    def __init__(self, channel: Channel, spool: Spool, choices: Choices, solver: ThreadPoolExecutor) -> None:
        self._channel, self._spool, self._choices, self._solver = channel, spool, choices, solver
        self._choice, self._header, self._writer = Choice(), list[Header](), ImageWriter(False)
        self._noise, self._slices, self._solved = list[int](), dict[int, list[int]](), dict[int, int]()
        self._imaged, self._told, self._reasons = set[int](), set[str](), list[str]()
        self._refused = False

    def run(self) -> None:
        """Whatever goes wrong, the client is told, and its data is kept."""
        with ThreadPoolExecutor(1) as self._sender:
            try:
                self._receive()
                self._solve_the_rest()
            except Exception as error:
                self._fail(error)
        kept = self._spool.close(keep=bool(self._reasons and len(self._spool)))
        if self._reasons and len(self._spool):
            fate = f"is kept on the server as {kept}" if kept else "was not kept, since the server's folder is full"
            _log.warning(f"The raw data {fate}.")
            self._tell("ERROR", f"The raw data {fate}.")
        _log.info(f"A scan of {len(self._spool)} readouts is {'abandoned' if self._reasons else 'done'}.")
        with suppress(OSError):
            self._channel.finish()

    def _receive(self) -> None:
        kind, message = self._channel.receive()
        while kind != stream.CLOSE:
            self._spool.add(kind, message)
            if kind == stream.READOUT:
                self._note(np.frombuffer(message, layout.HEAD, 1, 2)[0])
            elif kind == stream.HEADER:
                if self._header:
                    raise InputError("has a second header")
                self._header.append(parse_header(bytes(message[6:])))
            elif kind in (stream.CONFIG_FILE, stream.CONFIG_TEXT, stream.TEXT) and not len(self._spool):
                content = message[2 if kind == stream.CONFIG_FILE else 6 :][:_LONGEST_TEXT].partition(b"\0")[0]
                try:
                    self._choice = self._choices.amended(self._choice, content.decode(errors="replace"))
                except InputError as error:  # The scan goes on, and is worth keeping.
                    self._refused = True
                    self._fail(error)
                self._writer = ImageWriter(bool(self._choice.integers))
            kind, message = self._channel.receive()

    def _note(self, head: np.ndarray) -> None:
        if not self._header:
            raise InputError("has readouts before its header")
        row, number = len(self._spool) - 1, int(head["idx"]["slice"])
        (self._noise if layout.flagged(head, layout.NOISE) else self._slices.setdefault(number, [])).append(row)
        if not layout.flagged(head, *NOT_IMAGING, layout.CALIBRATION) or layout.flagged(
            head, layout.CALIBRATION_AND_IMAGING
        ):
            self._imaged.add(number)
        whole = layout.flagged(head, layout.LAST_IN_SLICE) and not layout.flagged(head, *NOT_IMAGING)
        if whole and self._slices_stand_alone and number in self._imaged and number not in self._solved:
            self._solve_slice(number)

    @property
    def _slices_stand_alone(self) -> bool:
        """Frames lend each other their coil maps, so a series is solved as a whole."""
        header = self._header[0]
        return header.encodings[0].matrix[2] == header.encodings[0].multiband == 1 and not header.repeats

    def _solve_slice(self, number: int) -> None:
        self._solved[number] = len(self._slices[number])
        header = replace(self._header[0], declared={})
        self._sender.submit(self._answer, self._spool.source(header, sorted(self._noise + self._slices[number])))

    def _solve_the_rest(self) -> None:
        if not len(self._spool):
            raise InputError("has no readouts; the server takes raw data")
        if not self._solved:
            self._sender.submit(self._answer, self._spool.source(self._header[0], range(len(self._spool))))
            return
        for number in sorted(self._imaged):
            if self._solved.get(number) != len(self._slices[number]):
                if number in self._solved:
                    self._tell("WARNING", f"Slice {number} went on after its last readout, and is sent again.")
                self._solve_slice(number)
        counters = np.zeros(len(self._imaged), layout.HEAD)["idx"]
        counters["slice"] = sorted(self._imaged)
        for account in counter_accounts(self._header[0], counters):
            for warning in account.warnings():
                self._tell("WARNING", warning)

    def _answer(self, source: Arrived) -> None:
        if self._refused:
            return
        try:
            messages, warnings = self._solver.submit(self._images_of, source).result()
            for warning in warnings:
                self._tell("WARNING", warning)
            for message in messages:
                self._channel.send(message)
        except Exception as error:
            self._fail(error)

    def _images_of(self, source: Arrived) -> tuple[list[bytes], list[str]]:
        reconstructor, readouts = self._choices.reconstructor(self._choice), Readouts(source)
        dynamic = hasattr(reconstructor, "inferer") and "mri_dynamic" in reconstructor.inferer.splitters
        result = reconstructor(scan := assemble(readouts, dynamic))
        method = (
            reconstructor.for_kind(scan.kind).method if not hasattr(reconstructor, "method") else reconstructor.method
        )
        messages = list(self._writer.messages(result, readouts.heads[readouts.imaging], method))
        return messages, [*result.warnings, *result.fidelity["findings"].values()]

    def _fail(self, error: Exception) -> None:
        known = isinstance(error, HybridReconError)
        reason = f"The scan {error}" if isinstance(error, InputError) else str(error) if known else repr(error)[:300]
        _log.warning(f"error: {reason!a}", exc_info=not known and not isinstance(error, OSError) and error)
        self._reasons.append(reason)
        self._tell("ERROR", reason)

    def _tell(self, level: str, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            with suppress(OSError):
                self._channel.tell(level, text)
