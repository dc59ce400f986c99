"""Methods once took a third argument: a `Patchwise` for CT, and a `Monitor` for dynamic MRI."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import Tensor

from hybrid_recon.core.method import Method, Progress, note, report_progress, settings_of
from hybrid_recon.engine.config import BundleParser
from hybrid_recon.nn.patchwise import PatchwiseInferer


@dataclass
class Monitor:
    """Where a method tells how far it is, and what it found."""

    progress: Progress = report_progress
    diagnostics: dict[str, Any] = field(default_factory=dict)


def with_its_tool(method: Callable[..., Tensor]) -> Method:
    """For such a method in a present config, whose `patchwise` it gets if there is one."""
    with suppress(RuntimeError):  # No config is being parsed.
        if "patchwise" in (parser := BundleParser.current()):
            return with_patchwise(method, parser.get_parsed_content("patchwise"))
    return _bound(method, None)


def with_patchwise(method: Any, patchwise: Any) -> Any:
    """An earlier config may also name a present method."""
    if takes_a_tool(method):
        return _bound(method, patchwise)
    return partial(method, patchwise=patchwise) if "patchwise" in inspect.signature(method).parameters else method


def takes_a_tool(method: Any) -> bool:
    try:
        inspect.signature(method).bind_partial(None, None, None)
    except TypeError:
        return False
    return True


def _bound(method: Callable[..., Tensor], patchwise: Any) -> Method:
    """Its keywords show in the report, as those of any method do."""
    bound = partial(_call, method, patchwise, **settings_of(method), **({"patchwise": patchwise} if patchwise else {}))
    vars(bound).update(vars(getattr(method, "func", method)))
    return bound


def _call(method: Callable[..., Tensor], tool: Any, problem: Any, network: Any, /, **_: Any) -> Tensor:
    if not hasattr(problem, "zero_filled"):
        return method(problem, network, tool or PatchwiseInferer())
    image = method(problem, network, monitor := Monitor())
    note(**monitor.diagnostics)
    return image
