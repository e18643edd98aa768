"""The SQLite store: fills, funding, adjustments, and the checkpoint that agrees with them.

Python uses the system's SQLite, which can be old, so the SQL keeps to what 3.7.17 has.
"""

import contextlib
import os
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal, InvalidOperation
from pathlib import Path

import msgspec

from halfspread.engine.account import CARRIED_OVER
from halfspread.engine.checkpoint import BookedEntry, Checkpoint
from halfspread.engine.errors import InputError
from halfspread.engine.events import Adjustment, FeeCorrection, Fill, FundingPayment
from halfspread.engine.recovery import ENTRY_MEMORY_NS
from halfspread.engine.units import EXACT, plain
from halfspread.live.state.closes import save_closes
from halfspread.live.state.migration import with_entries

VERSION = 2
_APPLICATION_ID = 0x68737072

LedgerEntry = Fill | FundingPayment | Adjustment | FeeCorrection

# Amounts are decimal text, so that they stay exact.
_SCHEMA = f"""
BEGIN;
CREATE TABLE accounts (venue TEXT PRIMARY KEY, label TEXT NOT NULL);
CREATE TABLE checkpoint (id INTEGER PRIMARY KEY CHECK (id = 1), json TEXT NOT NULL);
CREATE TABLE fills (
    key TEXT PRIMARY KEY, market TEXT NOT NULL, venue_ns INTEGER NOT NULL, recv_ns INTEGER NOT NULL,
    client_id INTEGER NOT NULL, order_id TEXT NOT NULL, trade_id TEXT NOT NULL, side INTEGER NOT NULL,
    price TEXT NOT NULL, size TEXT NOT NULL, fee TEXT NOT NULL,
    is_maker INTEGER NOT NULL, fee_in_base INTEGER NOT NULL, fee_is_estimate INTEGER NOT NULL
);
CREATE INDEX fills_by_time ON fills (venue_ns);
CREATE TABLE funding (
    key TEXT PRIMARY KEY, market TEXT NOT NULL, venue_ns INTEGER NOT NULL, amount TEXT NOT NULL
);
CREATE TABLE adjustments (
    id INTEGER PRIMARY KEY, market TEXT NOT NULL, venue_ns INTEGER NOT NULL,
    size TEXT NOT NULL, price TEXT NOT NULL, reason TEXT NOT NULL
);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""


class Store:
    """One thread at a time may use it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._explained():
            self._db = sqlite3.connect(path, check_same_thread=False)
        try:
            with self._explained():
                self._version = self._prepare()
                self.checkpoint = _read_checkpoint(self._db)
                if self.checkpoint and self._version == 1:
                    self.checkpoint = with_entries(self.checkpoint, self._db)
        except InputError:
            self.close()
            raise

    def close(self) -> None:
        self._db.close()

    def claim_accounts(self, labels: Mapping[str, str]) -> None:
        """Refuses a store that holds another account's ledger, such as a testnet's."""
        with self._explained(), self._db:
            self._db.executemany("INSERT OR IGNORE INTO accounts VALUES (?, ?)", labels.items())
            for venue, label in self._db.execute("SELECT venue, label FROM accounts").fetchall():
                if labels.get(venue, label) != label:
                    raise InputError(
                        f"{self.path} holds the ledger of another account ({label}): "
                        "give this bot its own `bot.name` or `bot.state_dir`"
                    )

    def account_labels(self) -> dict[str, str]:
        with self._explained():
            return dict(self._db.execute("SELECT venue, label FROM accounts"))

    def unswept_markets(self) -> dict[str, str]:
        """Those where an order may rest, each with its venue's table as JSON, or empty if that is unknown."""
        with self._explained():
            if self._db.execute("SELECT 1 FROM sqlite_master WHERE name = 'unswept'").fetchone():
                return dict(self._db.execute("SELECT market, venue_table FROM unswept ORDER BY 1"))
        return (
            dict.fromkeys(self.checkpoint.markets, "")
            if self.checkpoint and not self.checkpoint.clean
            else {}
        )

    def mark_unswept(self, venue_tables: Mapping[str, str]) -> None:
        """By market. Each stays so until a clean exit that traded it, or `mark_swept`."""
        with self._explained(), self._db:
            self._add_unswept(venue_tables)

    def mark_swept(self, markets: Iterable[str]) -> None:
        with self._explained(), self._db:
            self._drop_unswept(markets)

    def _add_unswept(self, venue_tables: Mapping[str, str]) -> None:
        rows = self.unswept_markets() | dict(venue_tables)
        if not self._db.in_transaction:  # An empty table would say that nothing rests.
            self._db.execute("BEGIN")
        self._db.execute("CREATE TABLE IF NOT EXISTS unswept (market TEXT PRIMARY KEY, venue_table TEXT)")
        self._db.executemany("REPLACE INTO unswept VALUES (?, ?)", rows.items())

    def _drop_unswept(self, markets: Iterable[str]) -> None:
        self._add_unswept({})
        self._db.executemany("DELETE FROM unswept WHERE market = ?", [(market,) for market in markets])

    def note_traded(self, markets: Iterable[str]) -> set[str]:
        """Gives those of the run before. A store that has no such note gives all that it knows."""
        with self._explained(), self._db:
            self._db.execute("CREATE TABLE IF NOT EXISTS traded (market TEXT PRIMARY KEY)")
            before = {market for (market,) in self._db.execute("SELECT market FROM traded")}
            self._db.execute("DELETE FROM traded")
            self._db.executemany("INSERT INTO traded VALUES (?)", [(market,) for market in markets])
        return before or set(self.checkpoint.markets if self.checkpoint else ())

    def recent_entries(self) -> list[BookedEntry]:
        """Those that a read of the venue's history could bring again."""
        if self.checkpoint is None:
            return []
        entries = []
        for venue, saved in self.checkpoint.venues.items():
            since_ns = min(saved.read_to.fills_ns, saved.read_to.funding_ns) - ENTRY_MEMORY_NS
            with self._explained():
                rows = self._db.execute(
                    "SELECT market, key, venue_ns, CASE WHEN fee_is_estimate THEN fee END FROM fills"
                    " WHERE venue_ns > :since UNION ALL"
                    " SELECT market, key, venue_ns, NULL FROM funding WHERE venue_ns > :since ORDER BY 3",
                    {"since": since_ns},
                ).fetchall()
            entries += [
                BookedEntry(venue, key, venue_ns, None if fee is None else Decimal(fee))
                for market, key, venue_ns, fee in rows
                if market.partition(":")[0] == venue
            ]
        return entries

    def save(self, entries: Sequence[LedgerEntry], checkpoint: Checkpoint) -> None:
        """All or nothing. Markets and venues that this run does not trade keep what was saved for them."""
        own = checkpoint
        if earlier := self.checkpoint:
            markets, venues = earlier.markets | checkpoint.markets, earlier.venues | checkpoint.venues
            checkpoint = msgspec.structs.replace(checkpoint, markets=markets, venues=venues)
        with self._explained(), self._db:
            for entry in entries:
                self._write(entry)
            if checkpoint.clean:
                self._drop_unswept(own.markets)
            self._db.execute(
                "REPLACE INTO checkpoint VALUES (1, ?)", (msgspec.json.encode(checkpoint).decode(),)
            )
            save_closes(self._db, own, earlier)
            if self._version < VERSION:
                self._db.execute(f"PRAGMA user_version = {VERSION}")
        self.checkpoint, self._version = checkpoint, VERSION

    def _prepare(self) -> int:
        """Gives the version found. An old store takes the new one only with its first new checkpoint."""
        version = _checked_version(self._db, self.path)
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA synchronous = FULL")
        # In KiB. The default 2 MB would fill over a day with rows that are never read again.
        self._db.execute("PRAGMA cache_size = -256")
        if not version:
            self._db.executescript(_SCHEMA)
        return version or VERSION

    def _write(self, entry: LedgerEntry) -> None:
        execute = self._db.execute
        match entry:
            case Fill():
                ids = (entry.client_id, entry.venue_id, entry.trade_id)
                terms = (int(entry.side), plain(entry.price), plain(entry.size), plain(entry.fee))
                flags = (entry.is_maker, entry.fee_in_base, entry.fee_is_estimate)
                row = (entry.key, entry.market, entry.venue_ns, entry.recv_ns, *ids, *terms, *flags)
                execute(f"INSERT OR IGNORE INTO fills VALUES ({', '.join('?' * len(row))})", row)
            case FundingPayment():
                payment = (entry.key, entry.market, entry.venue_ns, plain(entry.amount))
                execute("INSERT OR IGNORE INTO funding VALUES (?, ?, ?, ?)", payment)
            case Adjustment() if entry.reason != CARRIED_OVER:
                change = (entry.market, entry.venue_ns, plain(entry.size), plain(entry.price), entry.reason)
                execute("INSERT INTO adjustments VALUES (NULL, ?, ?, ?, ?, ?)", change)
            case FeeCorrection():
                for (estimate,) in execute(
                    "SELECT fee FROM fills WHERE key = ?", (entry.fill_key,)
                ).fetchall():
                    fee = plain(EXACT.add(Decimal(estimate), entry.change))
                    execute(
                        "UPDATE fills SET fee = ?, fee_is_estimate = 0 WHERE key = ?", (fee, entry.fill_key)
                    )

    def _explained(self) -> contextlib.AbstractContextManager[None]:
        return _explained(self.path)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[tuple[sqlite3.Connection, Checkpoint | None]]:
    """One moment's view of a store, which a bot may be writing. It changes nothing and holds up no one."""
    if not os.path.isfile(path):
        raise InputError(f"there is no store at {path}: only `run --live` keeps one, named after `bot.name`")
    # To read a store SQLite makes files beside it, unless told that nothing can be writing it.
    is_frozen = not os.access(path.parent, os.W_OK) and not os.path.exists(f"{path}-wal")
    uri = f"{path.absolute().as_uri()}?{'immutable=1' if is_frozen else 'mode=ro'}"
    with _explained(path), contextlib.closing(sqlite3.connect(uri, uri=True)) as db:
        db.execute("BEGIN")
        yield db, _read_checkpoint(db) if _checked_version(db, path) else None


def _checked_version(db: sqlite3.Connection, path: Path) -> int:
    """0 for a file that is still empty."""
    queries = ("PRAGMA application_id", "PRAGMA user_version", "SELECT count(*) FROM sqlite_master")
    application_id, version, tables = (int(db.execute(query).fetchone()[0]) for query in queries)
    if tables and application_id != _APPLICATION_ID:
        raise InputError(f"{path} is not a halfspread store")
    if tables and not 1 <= version <= VERSION:
        raise InputError(f"{path} has version {version}, and this halfspread reads up to {VERSION}")
    return version if tables else 0


def _read_checkpoint(db: sqlite3.Connection) -> Checkpoint | None:
    row = db.execute("SELECT json FROM checkpoint").fetchone()
    return msgspec.json.decode(row[0], type=Checkpoint) if row else None


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, msgspec.DecodeError) as error:
        raise InputError(f"cannot use the store {path}: {error}") from error
    except InvalidOperation as error:
        raise InputError(f"cannot use the store {path}: an amount in it is not a number") from error
