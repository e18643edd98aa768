"""All that the core knows of one venue account, and the way from a fill to the ledger."""

import math
from decimal import Decimal

import msgspec

from halfspread.engine.bus import Bus
from halfspread.engine.checkpoint import MarketCheckpoint
from halfspread.engine.events import (
    ACCOUNT_STREAM,
    Adjustment,
    Alert,
    Balance,
    Connection,
    FeeCorrection,
    Fill,
    FundingPayment,
    PositionReport,
)
from halfspread.engine.held_sizes import HeldSizes
from halfspread.engine.instruments import Instrument
from halfspread.engine.ledger import BookedEntries, Entry
from halfspread.engine.limiter import Limiter
from halfspread.engine.market import Market
from halfspread.engine.nonces import ClientIds
from halfspread.engine.order import Order
from halfspread.engine.prices import Prices
from halfspread.engine.quota import QuotaGovernor
from halfspread.engine.requests import OrderSpec, Relist
from halfspread.engine.rules import VenueRules
from halfspread.engine.settings import QuotaSettings
from halfspread.engine.tracker import OrderTracker
from halfspread.engine.units import EXACT, HOUR, SECOND, ZERO, plain
from halfspread.engine.untraced import UntracedOrders

CARRIED_OVER = "carried over from the last run"
_RELIST_RETRY_NS = 60 * SECOND
# After a read has succeeded, no later one goes back more than 21 minutes before it, and it took 16 at most.
_FILL_MEMORY_NS = HOUR


class Account:
    def __init__(
        self,
        venue: str,
        rules: VenueRules,
        instruments: list[Instrument],
        quota: QuotaSettings,
        ids: ClientIds,
        bus: Bus,
        start_ns: int,
        book_shows_our_orders: bool,
    ) -> None:
        self.venue = venue
        self.rules = rules
        self.ids = ids
        self.bus = bus
        self.markets = {
            i.market: Market(i.market, i, Prices(i, book_shows_our_orders, rules.bucketed_book))
            for i in instruments
        }
        # The transport's own timeout comes first. This one catches news that never follows a reply.
        self.timeout_ns = rules.request_timeout_ns + SECOND
        self.orders = OrderTracker(self.markets, ids, self.timeout_ns, bus)
        self.limiter = Limiter(rules.limits)
        self.governor = QuotaGovernor(rules.quota, quota, start_ns) if rules.quota else None
        self.booked = BookedEntries()  # Fills.
        self.booked_funding = BookedEntries()  # Apart, since its reads can fail for hours as fills go on.
        self._newest_fill_ns = 0  # On the venue's clock.
        self.balances: dict[str, Balance] = {}

        self.clock_offset_ns = 0
        # On the venue's clock. What happened earlier is part of the opening position.
        self.ledger_start_ns = start_ns
        self.continues_ledger = False  # An earlier run began it.
        self.stream_up = rules.watch_only
        self.stream_changed_ns = start_ns
        self.streams_behind: set[str] = set()
        self.synced = rules.watch_only  # Read in full since the account stream last came up.
        self.is_read_too_old = False
        self.read_needs_budget = False  # A read is due, and quotes must leave it their budget.
        self._rules_changed_ns = self._relist_asked_ns = 0
        self.stopping = False
        self.confirmed_empty = False  # While stopping: the venue itself shows no order of ours.
        self._request_id = 0
        self._unexplained: dict[str, Adjustment] = {}

    @property
    def fill_count(self) -> int:
        return sum(market.fill_count for market in self.markets.values())

    def ledger_start_of(self, market: Market) -> int:
        return max(self.ledger_start_ns, market.added_ns)

    def next_request_id(self) -> int:
        self._request_id += 1
        return self._request_id

    def can_cancel(self, order: Order | OrderSpec) -> bool:
        return bool(order.venue_id) or self.rules.cancel_by_client_id

    def wind_down(self, is_done_trading: bool) -> None:
        """While stopping. A read that confirms the end counts only once nothing more is to be sent."""
        self.stopping = is_done_trading
        self.confirmed_empty &= is_done_trading

    def on_connection(self, event: Connection) -> None:
        if event.stream == ACCOUNT_STREAM and not self.rules.watch_only:
            self.stream_up = event.up
            self.read_afresh(event.recv_ns)

    def distrust_stream(self, now_ns: int) -> None:
        self.stream_up = False
        self.read_afresh(now_ns)

    def read_afresh(self, now_ns: int) -> None:
        """News may have been missed, so nothing is quoted until a read that starts after this."""
        self.stream_changed_ns, self.synced = now_ns, self.rules.watch_only

    def on_rules_changed(self, markets: list[str], now_ns: int) -> None:
        self._rules_changed_ns = self._rules_changed_ns or now_ns
        for name in markets:
            self.markets[name].awaits_new_rules = True

    def relist_request(self, now_ns: int) -> Relist | None:
        """Once the changed markets hold no order in the old ticks and lots, or have had their time to."""
        if not self._rules_changed_ns or now_ns < self._relist_asked_ns + _RELIST_RETRY_NS:
            return None
        is_empty = not any(market.orders for market in self.markets.values() if market.awaits_new_rules)
        if not is_empty and now_ns < self._rules_changed_ns + self.timeout_ns:
            return None
        self._relist_asked_ns = now_ns
        return Relist(self.next_request_id(), self.venue)

    def relist(self, instruments: list[Instrument], now_ns: int) -> None:
        """The ledger is in prices and sizes, so only books and orders need to change."""
        self._rules_changed_ns = self._relist_asked_ns = 0
        for instrument in instruments:
            market = self.markets[instrument.market]
            old, market.instrument, market.awaits_new_rules = market.instrument, instrument, False
            if (old.tick, old.lot) != (instrument.tick, instrument.lot):
                market.prices.relist(instrument)
                self.orders.rescale(market, old)
            if old != instrument:
                message = (
                    f"{market.name} has new rules: tick {plain(instrument.tick)}, lot {plain(instrument.lot)}"
                )
                message += f", least order {instrument.size_text(instrument.min_lots)}"
                message += f" and {plain(instrument.min_notional)} in value" * bool(instrument.min_notional)
                self.bus.publish(Alert(now_ns, "warning", "rules", message))
        self.read_afresh(now_ns)

    def on_clock_offset(self, offset_ns: int) -> None:
        # Measured before the first request, it says what time the start was.
        if not (self._request_id or self.continues_ledger):
            self.ledger_start_ns += offset_ns - self.clock_offset_ns
        self.clock_offset_ns = offset_ns

    def on_balance(self, balance: Balance) -> None:
        """A push that gives only the total leaves the last known available amount."""
        known = self.balances.get(balance.asset)
        if known and balance.recv_ns < known.recv_ns:  # A push overtook this read.
            return
        if known and balance.available is None:
            balance = msgspec.structs.replace(balance, available=known.available)
        self.balances[balance.asset] = balance

    def on_position(self, report: PositionReport) -> None:
        """A push with no liquidation price leaves the last known one, unless the position has turned."""
        market = self.markets[report.market]
        known = market.venue_position
        if known and report.liquidation_price is None and known.size * report.size > 0:
            report = msgspec.structs.replace(report, liquidation_price=known.liquidation_price)
        market.venue_position = report

    def on_position_read(self, market: Market, report: PositionReport | None) -> None:
        """A read is whole: no row means flat. Its entry price is better than an estimate of ours."""
        market.venue_position = report
        self.booked.trim(self._newest_fill_ns - _FILL_MEMORY_NS)
        if report and report.entry_price and market.entry.is_estimate and report.size == market.position.size:
            market.entry.price, market.entry.is_estimate = report.entry_price, False

    def open_ledger(self, market: Market, size: Decimal, price: Decimal, now_ns: int) -> None:
        """Starts from what the account holds: on spot a baseline, and on perps a position."""
        if market.instrument.spot:
            market.position.baseline = size
        elif size:
            self.adjust(market, size, price, "opening position", now_ns)
        market.held_sizes = HeldSizes()  # It was not flat a moment ago, so no stale read shows that.
        market.has_ledger = True

    def carry_over(self, market: Market, saved: MarketCheckpoint, now_ns: int) -> None:
        """This run's ledger opens with the saved position at the saved price, so its PnL is its own."""
        market.has_ledger, market.earlier_pnl = saved.has_ledger, saved.pnl
        market.position.baseline = saved.baseline
        reference = saved.reference or saved.price
        market.carried_size, market.carried_reference = saved.size, reference
        market.carried_risk_pnl = saved.pnl + saved.size * (reference - saved.price)
        if saved.size:
            market.prices.restore(saved.price, reference)
            self.adjust(market, saved.size, saved.price, CARRIED_OVER, now_ns, covers_fills=False)
            if saved.entry_price:
                opened_ns = saved.opened_ns and min(now_ns, saved.opened_ns - self.clock_offset_ns)
                market.entry = Entry(saved.entry_price, saved.entry_is_estimate, opened_ns)
        market.held_sizes = HeldSizes()
        for size, until_ns in saved.held_lately:
            market.held_sizes.note(size, min(now_ns, until_ns - self.clock_offset_ns))
        market.untraced = UntracedOrders(() if self.rules.watch_only else saved.untraced)
        for spec in filter(self.can_cancel, () if self.rules.watch_only else saved.orders):
            self.orders.sweep_leftover(spec, now_ns)

    def book_transfer(self, market: Market, size: Decimal, price: Decimal, now_ns: int) -> None:
        """Coins that enter or leave a spot account move its baseline, and so are no position and no PnL."""
        market.held_sizes.note(market.reported_size, now_ns)
        baseline = EXACT.add(market.position.baseline, size)
        market.position.baseline = max(baseline, ZERO)
        if baseline < 0:  # Coins that the bot had bought have left too, and it cannot sell them now.
            self.adjust(market, baseline, price, "withdrawn", now_ns, covers_fills=False)

    def note_position_age(self, market: Market, at_ns: int) -> None:
        """Also called on a timer, since the price alone can take a remainder over the minimum order."""
        market.entry.opened_ns = 0 if market.is_flat else market.entry.opened_ns or at_ns

    def book_fill(self, fill: Fill, now_ns: int) -> bool:
        """Books a fill unless it is booked already. Fills of others' orders move our position too."""
        market = self.markets[fill.market]
        if fill.venue_ns < self.ledger_start_of(market) and not self.orders.find(
            fill.client_id, fill.market, fill.venue_id
        ):
            return False
        key = fill.key
        if not self.booked.add(key, fill.venue_ns):
            self._correct_fee(market, fill, now_ns)
            return False
        self._newest_fill_ns = min(max(self._newest_fill_ns, fill.venue_ns), now_ns + self.clock_offset_ns)
        if fill.fee_is_estimate:
            self.booked.estimated_fees[key] = fill.fee
        previous_size = market.position.size
        market.position.book_fill(fill)
        market.prices.on_our_trade(fill.price)
        filled_ns = min(now_ns, fill.venue_ns - self.clock_offset_ns)
        self._position_moved(market, previous_size, fill.price, now_ns, filled_ns)
        move = EXACT.subtract(market.position.size, previous_size)
        market.held_sizes.note_fill(fill.venue_ns, move, market.reported_size, now_ns)
        market.fill_count += 1
        market.last_fill_ns = max(market.last_fill_ns, filled_ns)
        if self.governor:
            self.governor.earn(float(fill.price * fill.size))
        self.bus.publish(fill)
        self.orders.on_fill(fill, math.floor(fill.size / market.instrument.lot), now_ns)
        self._undo_adjustment(market, fill, now_ns)
        return True

    def book_funding(self, payment: FundingPayment) -> None:
        market = self.markets[payment.market]
        if payment.venue_ns >= self.ledger_start_of(market) and self.booked_funding.add(
            payment.key, payment.venue_ns
        ):
            market.position.receive_funding(payment.amount)
            self.bus.publish(payment)

    def adjust(
        self,
        market: Market,
        size: Decimal,
        price: Decimal,
        reason: str,
        now_ns: int,
        *,
        covers_fills: bool = True,
    ) -> None:
        """Moves the position without a fill, on the record.

        With `covers_fills` the size came from the venue, so it holds any earlier fill that is still to come.
        """
        previous_size = market.position.size
        market.position.trade(size, price)
        if not market.prices.valuation:
            market.prices.on_our_trade(price)
        self._position_moved(market, previous_size, price, now_ns, filled_ns=None)
        adjustment = Adjustment(now_ns, now_ns + self.clock_offset_ns, market.name, size, price, reason)
        if covers_fills:
            self._unexplained[market.name] = adjustment
        self.bus.publish(adjustment)

    def _position_moved(
        self, market: Market, previous_size: Decimal, price: Decimal, now_ns: int, filled_ns: int | None
    ) -> None:
        market.held_sizes.note(EXACT.add(market.position.baseline, previous_size), now_ns)
        market.position_size = float(market.position.size)
        market.entry.trade(previous_size, market.position.size, price, is_estimate=filled_ns is None)
        self.note_position_age(market, filled_ns or now_ns)

    def _undo_adjustment(self, market: Market, fill: Fill, now_ns: int) -> None:
        """A fill from before an adjustment was part of it, and must not count twice."""
        earlier = self._unexplained.get(market.name)
        if earlier is None or fill.venue_ns > earlier.venue_ns or earlier.size * fill.side <= 0:
            return
        explained = min(fill.size, abs(earlier.size)) * fill.side
        self.adjust(market, -explained, earlier.price, "a late fill explains an adjustment", now_ns)
        self._unexplained[market.name] = Adjustment(
            earlier.recv_ns, earlier.venue_ns, market.name, earlier.size - explained, earlier.price, ""
        )

    def _correct_fee(self, market: Market, fill: Fill, now_ns: int) -> None:
        estimate = None if fill.fee_is_estimate else self.booked.estimated_fees.pop(fill.key, None)
        if estimate is None:
            return
        change, previous_size = EXACT.subtract(fill.fee, estimate), market.position.size
        market.position.pay_fee(change, fill.price if fill.fee_in_base else None)
        self._position_moved(market, previous_size, fill.price, now_ns, now_ns)
        self.bus.publish(FeeCorrection(now_ns, fill.venue_ns, market.name, fill.key, change))
