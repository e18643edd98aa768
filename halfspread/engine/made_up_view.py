"""A real view of a market that a test makes up, to call a strategy with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal

from halfspread.engine.book import snapshot_of
from halfspread.engine.events import Balance, Mark, SignalUpdate
from halfspread.engine.instruments import Instrument
from halfspread.engine.ledger import Entry, Position
from halfspread.engine.market import Market
from halfspread.engine.prices import Prices
from halfspread.engine.units import BPS, SECOND
from halfspread.engine.view import MarketView

BookSide = float | Sequence[tuple[float, float]]


@dataclass
class _MadeUp:
    now_ns: int
    problem: str
    others: dict[str, MarketView]
    signals: Mapping[str, float]
    available: Decimal | None

    def problem_of(self, market: Market) -> str:
        return self.problem

    def view_of(self, name: str) -> MarketView:
        if name.casefold() not in self.others:
            raise LookupError(f"no market {name!r}: pass its view in `others`")
        return self.others[name.casefold()]

    def balance_of(self, market: Market) -> Balance | None:
        return None if self.available is None else Balance(0, "", 0, "", self.available, self.available)

    def signal_named(self, name: str) -> SignalUpdate | None:
        return (
            SignalUpdate(self.now_ns, "", self.now_ns, name, self.signals[name])
            if name in self.signals
            else None
        )

    def plot(self, market: Market, name: str, value: float) -> None:
        pass


def make_view(
    bids: BookSide = 99.99,
    asks: BookSide = 100.01,
    *,
    name: str = "test:ABC",
    tick: float = 0.01,
    lot: float = 0.001,
    time_s: float = 1_800_000_000,
    mark: float | None = None,
    funding_rate: float | None = None,
    position: float = 0,
    entry_price: float | None = None,
    position_age_s: float = 0,
    available_balance: float | None = None,
    maker_fee_bps: float = 0,
    taker_fee_bps: float = 0,
    problem: str = "",
    others: Sequence[MarketView] = (),
    signals: Mapping[str, float] | None = None,
) -> MarketView:
    """`bids` and `asks` are each a best price, or (price, size) levels. A position was entered at the mid."""
    venue, _, symbol = name.rpartition(":")
    instrument = Instrument(
        venue=venue or "test",
        symbol=symbol,
        tick=_exact(tick),
        lot=_exact(lot),
        maker_fee=_exact(maker_fee_bps) * _exact(BPS),
        taker_fee=_exact(taker_fee_bps) * _exact(BPS),
    )
    now_ns, prices = int(time_s * SECOND), Prices(instrument, shows_our_orders=False, is_bucketed=False)
    levels = ([(side, 1.0)] if isinstance(side, int | float) else side for side in (bids, asks))
    bid_levels, ask_levels = (list(zip(*instrument.book_side(side), strict=True)) for side in levels)
    prices.on_book(snapshot_of(instrument.market, now_ns, now_ns, bid_levels, ask_levels), 0)
    if mark is not None or funding_rate is not None:
        rate = None if funding_rate is None else _exact(funding_rate)
        prices.on_mark(
            Mark(now_ns, now_ns, instrument.market, _exact(mark) if mark else prices.valuation, rate)
        )
    held = Position()
    entry = Entry(
        _exact(entry_price) if entry_price else prices.valuation, False, now_ns - int(position_age_s * SECOND)
    )
    held.trade(_exact(position), entry.price)
    market = Market(instrument.market, instrument, prices, held, float(position), entry, position_known=True)
    available = None if available_balance is None else _exact(available_balance)
    named = {view.name.casefold(): view for view in others}
    return MarketView(market, _MadeUp(now_ns, problem, named, signals or {}, available))


def _exact(number: float) -> Decimal:
    return Decimal(str(number))
