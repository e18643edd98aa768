"""Balances, positions and margin as SoDEX shows them, and the actions that move them without a trade."""

from collections.abc import Callable
from decimal import Decimal

from halfspread.engine.instruments import SELL
from halfspread.engine.units import ZERO, plain
from halfspread.sim.model.exchange import SimMarket
from halfspread.sim.wire.sodex import actions
from halfspread.sim.wire.sodex.lookup import market_by_id
from halfspread.sim.wire.sodex.messages import COIN, COIN_DECIMALS, MAX_LEVERAGE, Row
from halfspread.sim.wire.sodex.refusals import Refusal, require
from halfspread.sim.wire.state import VenueState

_BASE_DECIMALS = 8


class Funds:
    """Coin 0 is the quote coin."""

    def __init__(self, venue: VenueState) -> None:
        self._venue = venue
        self._exchange = venue.exchange
        by_base = {market.instrument.base: market for market in venue.markets.values() if venue.is_spot}
        self._spot_markets = dict(enumerate(by_base.values(), 1))  # By the base coin's id.
        self.coin_ids = {base: coin_id for coin_id, base in enumerate(by_base, 1)}
        self._transfer_ids: set[int] = set()
        self.added_margin: dict[str, Decimal] = {}  # By symbol, for those in isolated mode.
        self.on_change: Callable[[SimMarket | None], None] = lambda market: None

    def coin_rows(self) -> list[Row]:
        bases = [(coin_id, m.instrument.base, _BASE_DECIMALS) for coin_id, m in self._spot_markets.items()]
        return [{"id": i, "name": name, "precision": n} for i, name, n in [(0, COIN, COIN_DECIMALS), *bases]]

    def balance_rows(self) -> list[Row]:
        wallet = self._exchange.wallet
        if not self._venue.is_spot:
            return [{"i": 0, "a": COIN, "wb": plain(wallet), "mr": "1", "px": "1"}]
        coins = [(0, COIN, wallet, wallet - self._exchange.available)] + [
            (coin_id, market.instrument.base, market.starting_coins + market.position, market.open_size(SELL))
            for coin_id, market in self._spot_markets.items()
        ]
        return [
            {"i": i, "a": name, "t": plain(total), "l": plain(locked)} for i, name, total, locked in coins
        ]

    def position_row(self, position_id: int, market: SimMarket) -> Row:
        added = self.added_margin.get(market.instrument.symbol)
        initial = round(abs(market.position) * market.entry_price / market.leverage, COIN_DECIMALS)
        return {
            **self._setting_row(market),
            "i": position_id,
            "ps": "BOTH",
            "sz": plain(market.position),
            "ep": plain(market.entry_price),
            "iw": None if added is None else plain(initial + added),
            "ur": plain(market.unrealized_pnl),
            "lp": plain(self._exchange.liquidation_price(market) or ZERO),
        }

    def state_fields(self) -> Row:
        if self._venue.is_spot:
            return {"B": [row for row in self.balance_rows() if row["t"] != "0"] or None}
        markets = list(self._venue.markets.values())
        return {
            "av": plain(self._exchange.wallet + sum(market.unrealized_pnl for market in markets)),
            "am": plain(self._free_cash),
            "B": self.balance_rows(),
            "P": [self.position_row(index, m) for index, m in enumerate(markets, 1) if m.position] or None,
            "S": [self._setting_row(market) for market in markets],
        }

    def update_leverage(self, params: actions.UpdateLeverage) -> None:
        market = market_by_id(self._venue, params.symbolID)
        require(1 <= params.leverage <= MAX_LEVERAGE, "leverage")
        require(params.marginMode in (1, 2), "marginMode")
        if market.position or market.matcher.resting:
            raise Refusal(f"cannot update leverage with open {'positions' if market.position else 'orders'}")
        market.leverage = params.leverage
        self.added_margin.pop(market.instrument.symbol, None)
        if params.marginMode == 1:
            self.added_margin[market.instrument.symbol] = ZERO

    def update_margin(self, params: actions.UpdateMargin) -> None:
        market = market_by_id(self._venue, params.symbolID)
        symbol, amount = market.instrument.symbol, _amount(params.amount, COIN_DECIMALS)
        if symbol not in self.added_margin or not market.position:
            raise Refusal("no isolated position")
        if not -self.added_margin[symbol] <= amount <= self._free_cash:
            raise Refusal("insufficient margin")
        self.added_margin[symbol] += amount
        self.on_change(market)

    def transfer(self, params: actions.TransferAsset) -> Row:
        """To the other engine, which is not simulated: the coins just leave this one."""
        require(params.type == (3 if self._venue.is_spot else 5), "type")
        require(params.toAccountID == 999, "toAccountID")
        require(params.coinID == 0 or params.coinID in self._spot_markets, "coinID")
        require(params.id not in self._transfer_ids, "id")
        market = self._spot_markets.get(params.coinID)
        amount = _amount(params.amount, _BASE_DECIMALS if market else COIN_DECIMALS)
        require(amount > 0, "amount")
        free = market.starting_coins + market.position - market.open_size(SELL) if market else self._free_cash
        if amount > free:
            raise Refusal("insufficient balance")
        if market:
            market.position -= amount
        else:
            self._exchange.cash -= amount
        self._transfer_ids.add(params.id)
        self.on_change(None)
        return {"id": params.id}

    @property
    def _free_cash(self) -> Decimal:
        return self._exchange.available - sum(self.added_margin.values())

    def _setting_row(self, market: SimMarket) -> Row:
        symbol = market.instrument.symbol
        return {
            "s": symbol,
            "l": market.leverage,
            "m": "ISOLATED" if symbol in self.added_margin else "CROSS",
        }


def _amount(text: str, decimals: int) -> Decimal:
    amount = actions.canonical_decimal(text, "amount")
    require(bool(amount) and len(text.partition(".")[2]) <= decimals, "amount")
    return amount
