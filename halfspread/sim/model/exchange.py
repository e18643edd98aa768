"""A venue's own books for one account, with no wire protocol. Every simulator is built on it."""

from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal

from halfspread.engine.events import BookUpdate, Mark, MarketData, OrderStatus, Trade
from halfspread.engine.instruments import BUY, SELL, Instrument, Side
from halfspread.engine.reasons import Reason
from halfspread.engine.units import NEVER, ZERO
from halfspread.sim.model.margin import Liquidation, Margin
from halfspread.sim.model.market import SimMarket as SimMarket
from halfspread.sim.model.matching import SimOrder, TimeInForce
from halfspread.sim.model.regrid import fits_grid, regrid_book, regrid_order

# Why an order ended.
WOULD_CROSS = "would_cross"
SELF_TRADE = "self_trade"
NOT_REDUCING = "not_reducing"
IOC_REMAINDER = "ioc_remainder"
USER_CANCEL = "user_cancel"
TIMER_CANCEL = "timer_cancel"
REPLACED = "replaced"
LIQUIDATED = "liquidated"
DELEVERAGED = "deleveraged"
RELISTED = "relisted"

STARTING_CASH = Decimal(1_000_000)


@dataclass(slots=True, frozen=True)
class SimFill:
    trade_id: int
    order: SimOrder
    order_id: int  # These two as they were at the time: a replace may rename the order.
    client_id: str
    time_ns: int
    price_ticks: int
    lots: int
    price: Decimal
    size: Decimal
    fee: Decimal
    fee_in_base: bool
    is_maker: bool


@dataclass(slots=True, frozen=True)
class SimFunding:
    payment_id: int
    market: str
    time_ns: int
    amount: Decimal  # Positive is received.


class Exchange:
    """Listeners hear of each fill and then of the order's new state. On spot, buyers pay fees in the coin."""

    def __init__(
        self,
        instruments: Iterable[Instrument],
        partial_fills: bool = True,
        history: int = 20_000,
        queue_power: float | None = None,
        margin: Margin | None = None,
    ) -> None:
        self.markets = {i.market: SimMarket(i, partial_fills, queue_power) for i in instruments}
        self.margin: Margin | None = None  # With none, the account is rich and is never liquidated.
        self.deposits = STARTING_CASH
        if margin:
            self.open_on(margin)
        self.liquidations: list[Liquidation] = []
        self.open_orders: dict[int, SimOrder] = {}
        self.ended_orders: OrderedDict[int, SimOrder] = OrderedDict()
        self.fills: deque[SimFill] = deque(maxlen=history)
        self.funding: deque[SimFunding] = deque(maxlen=history)
        self.cash = ZERO  # Net quote currency from trades, fees and funding.
        self.volume = ZERO
        self.order_count = 0
        self.fill_count = 0
        self.self_trades = 0
        self.next_order_id = 1
        self.cancel_all_ns: int | None = None
        self.timer_firings = 0
        self.on_order: Callable[[SimOrder], None] = lambda order: None
        self.on_fill: Callable[[SimFill], None] = lambda fill: None
        self.on_funding: Callable[[SimFunding], None] = lambda payment: None
        self.on_liquidation: Callable[[], None] = lambda: None
        self._funding_due_ns = NEVER  # The soonest of any market.
        self._history = history
        self._by_client_id: dict[str, SimOrder] = {}

    def open_on(self, margin: Margin) -> None:
        """Before any trade."""
        self.margin, self.deposits = margin, margin.capital
        for market in self.markets.values():
            market.leverage, market.starting_coins = margin.leverage, ZERO

    def find(self, *, order_id: int | None = None, client_id: str | None = None) -> SimOrder | None:
        """An order, open or ended."""
        if order_id is not None:
            return self.open_orders.get(order_id) or self.ended_orders.get(order_id)
        return self._by_client_id.get(client_id or "")

    def on_market(self, event: MarketData, now_ns: int) -> None:
        self.check_timer(now_ns)
        market = self.markets[event.market]
        if isinstance(event, BookUpdate):
            fills = market.matcher.on_book(event)
        elif isinstance(event, Trade):
            fills = market.matcher.on_trade(event)
        else:
            fills = []
            if isinstance(event, Mark):
                self._on_mark(market, event, now_ns)
            else:
                market.book.broken = Reason.BOOK_GAP
        for order, lots in fills:
            self.fill(order, lots, now_ns)
        if self.margin and market.position:
            self._check_margin(self.margin, now_ns)

    @property
    def timer_due_ns(self) -> int:
        """Before this, `check_timer` does nothing."""
        return min(self._funding_due_ns, NEVER if self.cancel_all_ns is None else self.cancel_all_ns)

    def safe_prices(self, market: SimMarket) -> tuple[Decimal, Decimal] | None:
        """While each market's price is between its two, none is liquidated. None if this one cannot be."""
        if self.margin is None or market not in (markets := self._margined()):
            return None
        # Twice the move covers the maintenance margin's own change.
        room = self.margin.cushion(self.wallet, markets) / (2 * len(markets) * abs(market.position))
        return market.price - room, market.price + room

    def check_timer(self, now_ns: int) -> None:
        """Does what has fallen due: funding, and the cancel timer."""
        if now_ns >= self._funding_due_ns:
            self._pay_funding(now_ns)
        if self.cancel_all_ns is not None and now_ns >= self.cancel_all_ns:
            self.cancel_all_ns = None
            self.timer_firings += 1
            for order in list(self.open_orders.values()):
                self.cancel(order, now_ns, TIMER_CANCEL)

    def place(
        self,
        market: str,
        client_id: str,
        side: Side,
        price_ticks: int,
        lots: int,
        time_in_force: TimeInForce,
        now_ns: int,
        *,
        reduce_only: bool = False,
    ) -> SimOrder:
        """Always gives an order, which may have ended already. A crossing post-only one is `REJECTED`."""
        terms = side, price_ticks, lots, time_in_force, reduce_only
        order = self._open(SimOrder(self.next_order_id, client_id, market, *terms, now_ns, now_ns))
        self.order_count += 1
        self._by_client_id[client_id] = order
        self._enter(order, now_ns)
        return order

    def amend(self, order: SimOrder, client_id: str, price_ticks: int, lots: int, now_ns: int) -> None:
        """Moves an open order to the back of a queue under a new client id. It keeps its id and its fills."""
        self.markets[order.market].matcher.resting.remove(order)
        self._by_client_id.pop(order.client_id, None)
        self._by_client_id[client_id] = order
        order.client_id, order.price_ticks, order.lots, order.updated_ns = (
            client_id,
            price_ticks,
            lots,
            now_ns,
        )
        self.order_count += 1
        self._enter(order, now_ns)

    def cancel(self, order: SimOrder, now_ns: int, reason: str = USER_CANCEL) -> bool:
        """False if the order has already ended."""
        if order.status is not OrderStatus.OPEN:
            return False
        self._end(order, OrderStatus.CANCELED, reason, now_ns)
        return True

    def fill(self, order: SimOrder, lots: int, now_ns: int, taker_ticks: int | None = None) -> None:
        market = self.markets[order.market]
        instrument, is_maker = market.instrument, taker_ticks is None
        if order.reduce_only:  # The position may have shrunk since it was placed.
            closing_lots = int(-market.position * order.side / instrument.lot)
            if closing_lots < lots:
                if closing_lots > 0:
                    self.fill(order, closing_lots, now_ns, taker_ticks)
                self.cancel(order, now_ns, NOT_REDUCING)
                return
        ticks = order.price_ticks if taker_ticks is None else taker_ticks
        price, size = instrument.price(ticks), instrument.size(lots)
        fee_in_base = instrument.spot and order.side is BUY
        fee = (size if fee_in_base else price * size) * (
            instrument.maker_fee if is_maker else instrument.taker_fee
        )
        self._settle(order, now_ns, ticks, lots, size, fee, fee_in_base, is_maker)

    def deleverage(self, market_name: str, lots: int, now_ns: int, price_ticks: int | None = None) -> None:
        """ADL: the venue closes up to so much of a position, for no fee, by an order with no client id."""
        market = self.markets[market_name]
        if size := min(abs(market.position), market.instrument.size(lots)):
            ticks = price_ticks or _closing_ticks(market)
            self._close_by_force(market, size, ticks, ZERO, DELEVERAGED, now_ns)

    def transfer(self, amount: Decimal, coin_of: str | None = None) -> None:
        """Pays in the quote currency, or the coin of a spot market. A negative amount is withdrawn."""
        if coin_of is None:
            self.deposits += amount
        elif self.markets[coin_of].instrument.spot:
            self.markets[coin_of].starting_coins += amount
        else:
            raise ValueError(f"{coin_of} is not a spot market, so it has no coin to transfer")

    def relist(self, instrument: Instrument, now_ns: int) -> None:
        """Changes a market's rules, and cancels the orders that are off its new grid.

        From here on its book, its orders and the market data given to it count in the new ticks and lots.
        """
        market = self.markets[instrument.market]
        old = market.instrument
        if (old.tick, old.lot) != (instrument.tick, instrument.lot):
            for order in [o for o in market.matcher.resting if not fits_grid(o, old, instrument)]:
                self.cancel(order, now_ns, RELISTED)
            for order in (*self.open_orders.values(), *self.ended_orders.values()):
                if order.market == instrument.market:
                    regrid_order(order, old, instrument)
            market.matcher.replace_book(regrid_book(market.book, old, instrument))
        market.instrument = instrument

    def move_position(self, market: SimMarket, signed_size: Decimal, price: Decimal) -> None:
        before, after = market.position, market.position + signed_size
        if before * signed_size > 0:
            market.entry_price = round((market.entry_price * before + price * signed_size) / after, 12)
        elif before * after <= 0:
            market.entry_price = price if after else ZERO
        market.position = after
        self.cash -= signed_size * price

    @property
    def wallet(self) -> Decimal:
        """The quote currency's balance. On perps it leaves out unrealized PnL."""
        held = (m.position * m.entry_price for m in self.markets.values() if not m.instrument.spot)
        return self.deposits + self.cash + sum(held, ZERO)

    @property
    def available(self) -> Decimal:
        """The quote currency that is free for new orders."""
        free = self.wallet
        for market in self.markets.values():
            if market.instrument.spot:
                free -= market.open_value(BUY)
            else:
                exposure = abs(market.position) * market.price + market.open_value()
                free += market.unrealized_pnl - exposure / market.leverage
        return free

    def can_afford(self, market_name: str, side: Side, price_ticks: int, lots: int) -> bool:
        market = self.markets[market_name]
        instrument = market.instrument
        if instrument.spot and side is not BUY:
            return instrument.size(lots) <= market.starting_coins + market.position - market.open_size(side)
        value = instrument.price(price_ticks) * instrument.size(lots)
        return value / (1 if instrument.spot else market.leverage) <= self.available

    def has_margin_for(
        self, market_name: str, side: Side, price_ticks: int, lots: int, replacing: SimOrder | None = None
    ) -> bool:
        """Unlike `can_afford`, it lets a position be closed, and an order be moved, on no free margin."""
        market = self.markets[market_name]
        instrument = market.instrument
        old_ticks, old_lots = (replacing.price_ticks, replacing.open_lots) if replacing else (0, 0)
        lots -= replacing.filled_lots if replacing else 0
        held = market.starting_coins + market.position
        if market.open_size(side) + instrument.size(lots - old_lots) <= -held * side:
            return True
        if side is SELL:
            if instrument.spot:
                return False
            price_ticks = max(price_ticks, market.book.bids.best)  # It sells for no less.
        added_value = instrument.price(price_ticks * lots - old_ticks * old_lots) * instrument.lot
        return added_value / (1 if instrument.spot else market.leverage) <= max(ZERO, self.available)

    def liquidation_price(self, market: SimMarket) -> Decimal | None:
        if self.margin is None or market.instrument.spot or not market.position:
            return None
        return self.margin.liquidation_price(market, self.margin.cushion(self.wallet, self._margined()))

    def _margined(self) -> list[SimMarket]:
        return [market for market in self.markets.values() if market.position and not market.instrument.spot]

    def _check_margin(self, margin: Margin, now_ns: int) -> None:
        """A liquidation cancels every order and closes every position, and the venue keeps what is left."""
        markets = self._margined()
        if not markets or margin.cushion(self.wallet, markets) > 0 or not all(m.known_price for m in markets):
            return
        self.on_liquidation()
        for order in list(self.open_orders.values()):
            self.cancel(order, now_ns, LIQUIDATED)
        for market in markets:
            ticks = _closing_ticks(market)
            price = market.instrument.price(ticks)
            left = self.deposits + self.cash + market.position * price if market is markets[-1] else ZERO
            self.liquidations.append(Liquidation(now_ns, market.instrument.market, market.position, price))
            self._close_by_force(market, abs(market.position), ticks, max(ZERO, left), LIQUIDATED, now_ns)

    def _close_by_force(
        self, market: SimMarket, size: Decimal, ticks: int, fee: Decimal, reason: str, now_ns: int
    ) -> None:
        side, lots = SELL if market.position > 0 else BUY, max(1, int(size / market.instrument.lot))
        names = self.next_order_id, "", market.instrument.market
        order = self._open(SimOrder(*names, side, ticks, lots, "ioc", True, now_ns, now_ns, reason=reason))
        self._settle(order, now_ns, ticks, lots, size, fee, fee_in_base=False, is_maker=False)

    def _open(self, order: SimOrder) -> SimOrder:
        self.next_order_id += 1
        self.open_orders[order.order_id] = order
        return order

    def _settle(
        self,
        order: SimOrder,
        now_ns: int,
        ticks: int,
        lots: int,
        size: Decimal,
        fee: Decimal,
        fee_in_base: bool,
        is_maker: bool,
    ) -> None:
        market = self.markets[order.market]
        price = market.instrument.price(ticks)
        self._pay_funding(now_ns)
        self.move_position(market, size * order.side, price)
        if fee_in_base:
            market.position -= fee
        else:
            self.cash -= fee
        self.volume += price * size
        self.fill_count += 1
        order.filled_lots += lots
        order.filled_value += price * size
        order.updated_ns = now_ns
        ids = (self.fill_count, order, order.order_id, order.client_id)
        self.fills.append(SimFill(*ids, now_ns, ticks, lots, price, size, fee, fee_in_base, is_maker))
        self.on_fill(self.fills[-1])
        if order.open_lots:
            self.on_order(order)
        else:
            self._end(order, OrderStatus.FILLED, order.reason, now_ns)

    def _enter(self, order: SimOrder, now_ns: int) -> None:
        market = self.markets[order.market]
        matcher, side = market.matcher, order.side
        crosses = matcher.crosses(side, order.price_ticks)
        if [
            o
            for o in matcher.resting
            if o.side is not side and (order.price_ticks - o.price_ticks) * side >= 0
        ]:
            self.self_trades += 1
            self._end(order, OrderStatus.REJECTED, SELF_TRADE, now_ns)
        elif order.reduce_only and market.instrument.size(order.open_lots) > -market.position * side:
            self._end(order, OrderStatus.REJECTED, NOT_REDUCING, now_ns)
        elif crosses and order.time_in_force == "post_only":
            self._end(order, OrderStatus.REJECTED, WOULD_CROSS, now_ns)
        else:
            self.on_order(order)
            if crosses:
                self._take(market, order, now_ns)
            if order.time_in_force == "ioc":
                self.cancel(order, now_ns, IOC_REMAINDER)
            elif order.status is OrderStatus.OPEN:
                matcher.join(order)

    def _take(self, market: SimMarket, order: SimOrder, now_ns: int) -> None:
        side, best_ticks = order.side, market.best_taker_ticks(order.side)
        if best_ticks and (best_ticks - order.price_ticks) * side > 0:
            return
        for ticks, lots in market.matcher.take(side, order.price_ticks, order.open_lots):
            is_too_good = best_ticks and (best_ticks - ticks) * side > 0
            self.fill(order, lots, now_ns, taker_ticks=best_ticks if is_too_good else ticks)

    def _end(self, order: SimOrder, status: OrderStatus, reason: str, now_ns: int) -> None:
        resting = self.markets[order.market].matcher.resting
        if order in resting:
            resting.remove(order)
        order.status, order.reason, order.updated_ns = status, reason, now_ns
        self.ended_orders[order.order_id] = self.open_orders.pop(order.order_id)
        if len(self.ended_orders) > self._history:
            _, oldest = self.ended_orders.popitem(last=False)
            if self._by_client_id.get(oldest.client_id) is oldest:
                del self._by_client_id[oldest.client_id]
        self.on_order(order)

    def _on_mark(self, market: SimMarket, mark: Mark, now_ns: int) -> None:
        self._pay_funding(mark.venue_ns)  # Where our clock is behind, it may already name the next time.
        market.mark = mark
        if not market.instrument.spot:
            market.funding.on_mark(mark, now_ns)
            self._funding_due_ns = min(self._funding_due_ns, market.funding.due_ns)

    def _pay_funding(self, by_ns: int) -> None:
        """Called before any fill, so each position is still what it was at the funding time."""
        if by_ns < self._funding_due_ns:
            return
        for name, market in self.markets.items():
            if (due_ns := market.funding.due_ns) > by_ns:
                continue
            if (rate := market.funding.settle()) and market.position:
                amount = round(-market.position * market.price * rate, 6)
                self.cash += amount
                payment_id = self.funding[-1].payment_id + 1 if self.funding else 1
                self.funding.append(SimFunding(payment_id, name, due_ns, amount))
                self.on_funding(self.funding[-1])
        self._funding_due_ns = min(market.funding.due_ns for market in self.markets.values())


def _closing_ticks(market: SimMarket) -> int:
    """The market's price, rounded against the position."""
    return max(1, market.instrument.round_price(float(market.price), BUY if market.position > 0 else SELL))
