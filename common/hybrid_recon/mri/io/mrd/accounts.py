"""What became of each readout of a raw file, and which of its slices, echoes and repetitions are missing."""

import numpy as np

from hybrid_recon.core.accounts import Account
from hybrid_recon.mri.io.mrd import layout
from hybrid_recon.mri.io.mrd.header import Header

_PURPOSES = {
    "noise that was not needed or did not fit": (layout.NOISE,),
    "dummy scans": (layout.DUMMY,),
    "feedback": (layout.HP_FEEDBACK, layout.RT_FEEDBACK),
    "phase corrections": (layout.PHASE_CORRECTION, layout.STABILISATION_REFERENCE, layout.STABILISATION),
    "navigators": (layout.NAVIGATOR,),
    "coil corrections": (layout.COIL_CORRECTION,),
    "calibration that was repeated or did not fit": (layout.CALIBRATION,),
}
_COUNTED = {"slice": "slices", "contrast": "echoes", "repetition": "repetitions"}


class Ledger:
    """A readout of the image that is neither taken nor left out makes `closed` fail.

    Attributes:
        taken: which rows went into the scan or its corrections.
    """

    def __init__(self, count: int) -> None:
        self.taken = np.zeros(count, bool)
        self._left_out: dict[tuple[str, bool], np.ndarray] = {}

    def leave_out(self, reason: str, rows: np.ndarray | int, warns: bool = False) -> None:
        """Whether or not they were taken. A row keeps the reason that was given first."""
        self._left_out.setdefault((reason, warns), np.zeros_like(self.taken))[rows] = True

    def closed(self, heads: np.ndarray, imaging: np.ndarray) -> Account:
        account, explained = Account("readouts", len(heads)), np.zeros_like(self.taken)
        for (reason, warns), rows in self._left_out.items():
            account = account.without(reason, np.flatnonzero(rows & ~explained).tolist(), warns)
            explained |= rows
        used = self.taken & ~explained
        for reason, flags in _PURPOSES.items():
            rows = layout.flagged(heads, *flags) & ~(imaging | used | explained)
            account = account.without(reason, int(rows.sum()), warns=False)
            explained |= rows
        return account.closed(int(used.sum()))


def counter_accounts(header: Header, counters: np.ndarray) -> list[Account]:
    """Of the image's `counters`. The protocol of a Pulseq scan declares nothing that can be relied on."""
    accounts = []
    for name, what in _COUNTED.items():
        if name == "slice" and header.encodings[0].multiband > 1:
            continue  # Its counter numbers groups of slices.
        declared = None if header.is_placeholder or header.from_sequence else header.declared.get(name)
        found = np.unique(counters[name]).astype(int)
        wanted = np.arange(found[0], found[-1] + 1) if declared is None else np.array(declared)
        # A writer may count from 1, whatever its header says.
        missing = [] if declared and len(found) >= len(declared) else np.setdiff1d(wanted, found).tolist()
        if max(len(wanted), len(found)) > 1:
            account = Account(what, len(found), len(declared) if declared else None, len(missing), missing[:5])
            accounts.append(account.closed(len(found)))
    return accounts
