"""Keeps apart what real processes would not share, though here they run in one."""

import contextlib
import weakref
from collections import defaultdict
from collections.abc import Iterator
from typing import Any
from unittest import mock

from halfspread.connectors.gaiaex import rest as gaiaex
from halfspread.connectors.sodex import rest as sodex
from halfspread.sim.wire.virtual_time.machine import Machine, current_machine


class _PerMachine:
    def __init__(self) -> None:
        self._tables: defaultdict[Machine | None, weakref.WeakValueDictionary[str, Any]] = defaultdict(
            weakref.WeakValueDictionary
        )

    def setdefault(self, key: str, counter: object) -> Any:
        return self._tables[current_machine.get()].setdefault(key, counter)


@contextlib.contextmanager
def separate_nonces() -> Iterator[None]:
    """A shared counter would hide a nonce that a bot, its watchdog or its successor used twice."""
    with (
        mock.patch.object(sodex, "_nonce_sources", _PerMachine()),
        mock.patch.object(gaiaex, "_timestamps", _PerMachine()),
    ):
        yield
