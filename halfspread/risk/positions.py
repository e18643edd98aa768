"""Holds the ledger's positions against the venue's.

A read can be minutes old and look fresh. So a size that we have held lately proves nothing: it may be an
echo, and only makes the limits take the worst case. A size that we never held cannot be one, and is adopted
once fills in transit are ruled out. So is one that the account stream has pushed too.
"""

from collections import Counter
from dataclasses import dataclass
from decimal import Decimal

from halfspread.engine.account import Account
from halfspread.engine.events import Alert, PositionReport
from halfspread.engine.held_sizes import ECHO_NS
from halfspread.engine.market import Market
from halfspread.engine.units import EXACT, SECOND, ZERO, plain

# Beyond the venue's read lag, how long fills in transit get to explain a difference.
_TRANSIT_NS = 3 * SECOND
_OPENING_PATIENCE_NS = 90 * SECOND  # Somebody else's fills may never pause.
_READS_TO_CLEAR = 5  # Stale and fresh replies alternate, so one that agrees may be the stale one.


@dataclass(slots=True)
class _Suspicion:
    ours: Decimal
    theirs: Decimal
    since_ns: int
    may_be_echo: bool
    is_frozen: bool = False  # The read has stood still while fills moved the position.
    agreeing_reads: int = 0


class PositionAudit:
    """Sizes here are as the venue reports them, so on spot with the baseline."""

    def __init__(self, account: Account) -> None:
        self._account = account
        self._suspicions: dict[Market, _Suspicion] = {}
        self._pushed: dict[Market, PositionReport] = {}
        self._last_read: dict[Market, Decimal] = {}
        self._warned_ns = 0
        self.findings: Counter[str] = Counter()
        for market in account.markets.values():
            market.position_known = account.rules.watch_only

    def on_unread_history(self, market: Market) -> None:
        market.has_unread_history = True

    def on_push(self, report: PositionReport) -> None:
        self._pushed[self._account.markets[report.market]] = report

    def is_needed(self, last_asked_ns: int, now_ns: int) -> bool:
        if self._suspicions and not all(suspicion.may_be_echo for suspicion in self._suspicions.values()):
            return True
        for market in self._account.markets.values():
            if market.unreadable or (self._account.stream_up and not market.position_known):
                return True
            pushed = self._pushed.get(market)
            is_news = pushed is not None and pushed.recv_ns + _TRANSIT_NS > last_asked_ns
            if is_news and self._pushed_size(market, now_ns) is not None:
                return True
        return False

    def may_miss_fills(self, is_full_read: bool, now_ns: int) -> bool:
        """The history that we read may have been stale. A position shows no fills that cancel out."""
        if self._account.stream_changed_ns > now_ns - ECHO_NS:
            return is_full_read or bool(self._suspicions)
        return any(not suspicion.may_be_echo for suspicion in self._suspicions.values())

    def may_be_echo(self, market: Market, report: PositionReport | None, now_ns: int) -> bool:
        theirs = report.size if report else ZERO
        if theirs == market.reported_size or theirs == self._pushed_size(market, now_ns):
            return False
        suspicion = self._suspicions.get(market)
        is_frozen = suspicion is not None and suspicion.theirs == theirs and suspicion.is_frozen
        if (
            suspicion
            and now_ns > suspicion.since_ns + ECHO_NS
            and market.back_offs.exits_are_hopeless(now_ns)
        ):
            is_frozen = False  # The venue will not close what the read says is not there.
        return is_frozen or market.held_sizes.until_ns(theirs) > now_ns - ECHO_NS

    def check(
        self, reports: list[PositionReport], unreadable: dict[str, str], asked_ns: int, now_ns: int
    ) -> None:
        account, by_market = self._account, {report.market: report for report in reports}
        for market in account.markets.values():
            problem = unreadable.get(market.name)
            if problem is not None and not market.unreadable:
                self.findings["row_unreadable"] += 1
                message = (
                    f"{market.name} is not quoted while its part of the account cannot be read: {problem}"
                )
                account.bus.publish(Alert(now_ns, "error", "position", message))
            market.unreadable = problem is not None
            if market.unreadable:
                continue
            report = by_market.get(market.name)
            if not market.position_known:
                # Leftover orders go first, so that the position stands still while it is read.
                any_live = account.orders.to_sweep or any(order.is_live for order in market.orders.values())
                is_still = not any_live and account.orders.last_change_ns <= asked_ns
                market.position_known = is_still and (
                    market.has_ledger or self._open(market, report, asked_ns, now_ns)
                )
            if market.position_known:
                self._compare(market, report, asked_ns, now_ns)
                market.has_unread_history &= market.disputed
            self._last_read[market] = report.size if report else ZERO
            if not self.may_be_echo(market, report, now_ns):
                account.on_position_read(market, report)

    def _open(self, market: Market, report: PositionReport | None, asked_ns: int, now_ns: int) -> bool:
        """Starts a new ledger from what the account holds, once a read can show every fill booked so far."""
        account = self._account
        is_patient = now_ns + account.clock_offset_ns < account.ledger_start_of(market) + _OPENING_PATIENCE_NS
        if (
            market.last_fill_ns >= asked_ns - account.rules.read_lag_ns
            and is_patient
            and not account.stopping
        ):
            return False
        difference = EXACT.subtract(report.size if report else ZERO, market.position.size)
        price = market.prices.exact_reference  # Today's, so that PnL counts from this start.
        if not price and report and self._account.stopping:  # Better than to exit looking flat.
            price = report.entry_price or ZERO
        has_price = price and (market.prices.is_settled or self._account.stopping)
        if difference and not has_price and not market.instrument.spot:
            return False
        self._account.open_ledger(market, difference, price, now_ns)
        return True

    def _compare(self, market: Market, report: PositionReport | None, asked_ns: int, now_ns: int) -> None:
        ours, theirs = market.reported_size, report.size if report else ZERO
        visible_ns = asked_ns - self._account.rules.read_lag_ns
        suspicion = self._suspicions.get(market)
        if suspicion and not suspicion.may_be_echo:
            held_ns = now_ns if ours == suspicion.theirs else market.held_sizes.until_ns(suspicion.theirs)
            if held_ns > suspicion.since_ns:  # Its fills have come.
                suspicion = self._suspect(market, None)
        if ours == theirs:
            self._on_agreement(market, suspicion, visible_ns)
        elif market.held_sizes.until_ns(theirs) >= visible_ns and theirs != self._pushed_size(market, now_ns):
            return  # No older than the venue's usual lag.
        elif self.may_be_echo(market, report, now_ns) and not _bears_out(suspicion, ours, theirs):
            self._on_echo(market, suspicion, theirs, now_ns)
        else:
            self._on_difference(market, suspicion, theirs, visible_ns, now_ns)

    def _on_agreement(self, market: Market, suspicion: _Suspicion | None, visible_ns: int) -> None:
        market.disputed = False
        if suspicion:
            suspicion.agreeing_reads += 1
            # A read that has followed our fills since is no stale one.
            if market.reported_size == suspicion.ours and suspicion.agreeing_reads < _READS_TO_CLEAR:
                return
            self._suspect(market, None)
        self._excuse_missing_fills(market, visible_ns - _TRANSIT_NS)

    def _on_echo(self, market: Market, suspicion: _Suspicion | None, theirs: Decimal, now_ns: int) -> None:
        ours = market.reported_size
        if suspicion and not suspicion.may_be_echo and now_ns < suspicion.since_ns + ECHO_NS:
            market.disputed = False  # The graver suspicion stands, and waits for a fresh read.
        elif suspicion and suspicion.theirs == theirs:
            suspicion.agreeing_reads = 0
            suspicion.is_frozen |= ours != suspicion.ours
        else:
            is_frozen = theirs == self._last_read.get(market)
            self._suspect(market, _Suspicion(ours, theirs, now_ns, may_be_echo=True, is_frozen=is_frozen))
            self.findings["position_echoed"] += 1
            if now_ns > self._warned_ns + ECHO_NS:
                self._warned_ns = now_ns
                message = (
                    f"{market.name}: fills give {plain(ours)}, and a read gives {plain(theirs)}, "
                    "which was held lately. The read may be stale, so limits allow for both"
                )
                self._account.bus.publish(Alert(now_ns, "warning", "position", message))

    def _on_difference(
        self, market: Market, suspicion: _Suspicion | None, theirs: Decimal, visible_ns: int, now_ns: int
    ) -> None:
        ours = market.reported_size
        difference = EXACT.subtract(theirs, ours)
        is_same_read = suspicion is not None and suspicion.theirs == theirs and suspicion.ours != ours
        is_read_alone = is_same_read and theirs != self._pushed_size(market, now_ns)
        if suspicion and is_read_alone and now_ns - ECHO_NS < suspicion.since_ns < market.last_fill_ns:
            return  # It does not show a later fill, so it may be stale.
        if suspicion is None or suspicion.may_be_echo or suspicion.theirs - suspicion.ours != difference:
            self._suspect(market, _Suspicion(ours, theirs, now_ns, may_be_echo=False))
        elif visible_ns - suspicion.since_ns >= _TRANSIT_NS and market.prices.reference:
            self._adopt(market, difference, now_ns)
            self._suspect(market, None)
            self._excuse_missing_fills(market, suspicion.since_ns)
        else:
            market.disputed, suspicion.agreeing_reads = True, 0

    def _suspect(self, market: Market, suspicion: _Suspicion | None) -> _Suspicion | None:
        self._suspicions.pop(market, None)
        if suspicion:
            self._suspicions[market] = suspicion
        market.disputed = suspicion is not None and not suspicion.may_be_echo
        market.doubted_size = float(suspicion.theirs - suspicion.ours) if suspicion else 0.0
        return suspicion

    def _pushed_size(self, market: Market, now_ns: int) -> Decimal | None:
        """What the stream says that we hold, if it is not ours and no fill around that time explains it."""
        pushed = self._pushed.get(market)
        if pushed is None or pushed.size == market.reported_size or now_ns < pushed.recv_ns + _TRANSIT_NS:
            return None
        return (
            None if market.held_sizes.until_ns(pushed.size) >= pushed.recv_ns - _TRANSIT_NS else pushed.size
        )

    def _adopt(self, market: Market, difference: Decimal, now_ns: int) -> None:
        """On spot, only fills that were announced and never came are trades. The rest is a transfer."""
        if market.has_unread_history:
            difference = EXACT.subtract(difference, self._close_unread(market, difference, now_ns))
        account, ours, price = self._account, market.position.size, market.prices.exact_reference
        traded = difference
        if market.instrument.spot:
            ours_now = (o for o in market.orders.values() if not o.is_leftover)  # The last run booked those.
            lots = sum(o.unbooked_lots for o in ours_now if o.side * difference > 0)
            traded = min(abs(difference), market.instrument.size(lots)).copy_sign(difference)
        if traded:
            self.findings["position_adjusted"] += 1
            account.adjust(market, traded, price, "no fill explains it", now_ns)
            message = f"fills give {plain(ours)}, so the venue's {plain(ours + traded)} is adopted"
            account.bus.publish(Alert(now_ns, "error", "position", f"{market.name}: {message}"))
        if moved := EXACT.subtract(difference, traded):
            account.book_transfer(market, moved, price, now_ns)
            message = f"{plain(abs(moved))} {'entered' if moved > 0 else 'left'} the account with no fill"
            account.bus.publish(
                Alert(now_ns, "warning", "position", f"{market.name}: {message}, as a transfer")
            )

    def _close_unread(self, market: Market, difference: Decimal, now_ns: int) -> Decimal:
        """Books the part that shrinks the last run's position, which was probably closed by hand."""
        size = market.position.size
        if difference * size >= 0 or not market.carried_reference:
            return ZERO
        closed = min(abs(difference), abs(size)).copy_sign(difference)
        self.findings["position_adjusted"] += 1
        self._account.adjust(market, closed, market.carried_reference, "closed since the last run", now_ns)
        message = (
            f"{plain(abs(closed))} was closed since the last run, and is booked at that run's last price"
        )
        self._account.bus.publish(Alert(now_ns, "warning", "position", f"{market.name}: {message}"))
        return closed

    def _excuse_missing_fills(self, market: Market, before_ns: int) -> None:
        """The position is right, so fills announced long ago and never delivered are in it already."""
        for order in list(market.orders.values()):
            if order.unbooked_lots and max(order.changed_ns, order.reported_ns) < before_ns:
                self._account.orders.excuse(order)


def _bears_out(suspicion: _Suspicion | None, ours: Decimal, theirs: Decimal) -> bool:
    """A read once gave a size that we never held, and one that has since moved still differs by as much."""
    if suspicion is None or suspicion.may_be_echo or theirs == suspicion.theirs:
        return False
    return theirs - ours == suspicion.theirs - suspicion.ours
