"""What became of each frame, readout or event of a file: it was used, left out for a reason, or missing."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from hybrid_recon.core.caution import graded
from hybrid_recon.errors import InputError

_MOST_NAMED = 5
_MOST_LOST = 0.1  # With more than this share missing or blank, a run does not pass.


@dataclass(frozen=True)
class Share:
    """Some of an account's items.

    Attributes:
        reason: why they were left out; it follows "left out as".
        names: of the first few.
        warns: false where leaving them out is routine, or where another warning tells of it.
    """

    reason: str
    count: int
    names: Sequence[object] = ()
    warns: bool = True


@dataclass(frozen=True)
class Account:
    """A reader opens one with what it has `found`, notes what it leaves out, and closes it with what the scan holds.

    Attributes:
        what: the items, in the plural.
        found: how many the files hold.
        declared: how many their header states, if it does.
        missing: how many the header or their numbering calls for, and the files lack.
        used: None until it is closed.
    """

    what: str
    found: int
    declared: int | None = None
    missing: int = 0
    missing_names: Sequence[object] = ()
    left_out: tuple[Share, ...] = ()
    used: int | None = None

    def without(self, reason: str, items: int | Iterable[object], warns: bool = True) -> Account:
        """With those left out, which are given by their count, or by their names or numbers."""
        names = [] if isinstance(items, int) else list(items)
        share = Share(reason, items if isinstance(items, int) else len(names), names[:_MOST_NAMED], warns)
        return replace(self, left_out=(*self.left_out, share)) if share.count else self

    def closed(self, used: int) -> Account:
        """The check that every reader shares. Count `used` in the data itself, so that it can fail."""
        unexplained = self.found - used - sum(share.count for share in self.left_out)
        if off := abs(unexplained) or max((self.declared or 0) - self.found - self.missing, 0):
            raise InputError(f"its reader cannot account for {off} of its {self.what}; please report this as a bug")
        return replace(self, used=int(used))

    def warnings(self) -> list[str]:
        told = [
            f"Left out as {share.reason}: {share.count} of the {self.found} {self.what}"
            f"{listed(share.names, share.count)}."
            for share in self.left_out
            if share.warns
        ]
        expected, which = self.declared or self.found + self.missing, listed(self.missing_names, self.missing)
        told = [f"Missing: {self.missing} of the {expected} {self.what}{which}."] * bool(self.missing) + told
        lost = self.missing + sum(share.count for share in self.left_out if share.warns and "blank" in share.reason)
        return [graded(each, lost > _MOST_LOST * expected) for each in told]

    def counts(self) -> dict[str, Any]:
        """As `inspect` and report.json show it."""
        left_out = {share.reason: share.count for share in self.left_out}
        counts = {"declared": self.declared, "found": self.found, "missing": self.missing or None, "used": self.used}
        return {name: int(count) for name, count in counts.items() if count is not None} | (
            {"left_out": left_out} if left_out else {}
        )


def total_of(parts: Sequence[Account]) -> Account:
    """One closed account for those of the parts of a scan, none of which misses any items."""
    account, counts = Account(parts[0].what, sum(part.found for part in parts)), Counter[tuple[str, bool]]()
    for share in (share for part in parts for share in part.left_out):
        counts[share.reason, share.warns] += share.count
    for (reason, warns), count in counts.items():
        account = account.without(reason, count, warns)
    return account.closed(sum(part.used or 0 for part in parts))


def listed(names: Sequence[object], count: int) -> str:
    """The first few in brackets, to end a sentence with."""
    few = [str(name) for name in names[:_MOST_NAMED]]
    return f" ({', '.join(few)}{', …' * (count > len(few))})" if few else ""
