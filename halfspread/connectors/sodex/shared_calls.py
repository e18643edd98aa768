"""The calls that SoDEX's spot and perps engines share."""

import abc
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, TypeVar
from urllib.parse import quote

from halfspread.connectors.candles import Candle, Interval
from halfspread.connectors.contract import Connector, Job, until_relisted
from halfspread.connectors.errors import BadCredentials
from halfspread.connectors.partial_reads import parse_balances, parse_rows
from halfspread.connectors.sodex import keys, limits, messages, refusals, trading
from halfspread.connectors.sodex.limits import depth_call
from halfspread.connectors.sodex.rest import Rest
from halfspread.connectors.sodex.settings import SodexSettings
from halfspread.connectors.sodex.signing import Signer
from halfspread.connectors.sodex.streams import AccountStream, MarketStream
from halfspread.connectors.wire import identifier, number, time_ns
from halfspread.engine.errors import InputError
from halfspread.engine.events import Alert, Balance, BookUpdate, Fill, OrderReport, QuotaReport, Verdict
from halfspread.engine.instruments import Instrument
from halfspread.engine.requests import Action, OrderSpec
from halfspread.engine.units import MINUTE, MS, plain

T = TypeVar("T")
RowParser = Callable[[messages.Row, Instrument, int], T]

_OTHER_ENGINE_ACCOUNT_ID = 999
_MOST_CANDLES = 1000


class FeeRates(NamedTuple):
    """Shares of notional. Negative is a rebate."""

    maker: Decimal
    taker: Decimal


class Coin(NamedTuple):
    id: int
    decimals: int


class SodexConnector(Connector[SodexSettings]):
    _published_rules = staticmethod(limits.rules)
    _domain: ClassVar[str]  # Of its signatures.
    _action_names: ClassVar[dict[Action, str]]
    _account_id = 0

    @abc.abstractmethod
    def _instrument_from(self, row: messages.Row) -> Instrument: ...

    @cached_property
    def _symbol_ids(self) -> dict[str, int]:
        """By market. One that leaves the listing stays here, since its orders must still be cancelled."""
        return {}

    @cached_property
    def _rest(self) -> Rest:
        return Rest(self.transport, self.settings)

    @cached_property
    def _socket_url(self) -> str:
        return self.settings.socket_root(self.settings.gateway) + f"/ws/{self.settings.engine}"

    @until_relisted
    def _market_stream(self) -> MarketStream:
        return MarketStream(self.transport, self._socket_url, self.instruments)

    async def sync_clock(self) -> None:
        await self._rest.read("unlisted", "/time", lambda data: None)

    async def list_instruments(self) -> list[Instrument]:
        def parse(data: Any) -> list[Instrument]:
            kept = [
                row
                for row in messages.listing(data)
                if self.note_listing(identifier(row["name"]), row["status"] == "TRADING")
            ]
            self._symbol_ids.update({f"{self.name}:{row['name']}": int(row["id"]) for row in kept})
            return [self._instrument_from(row) for row in kept]

        return await self._rest.read("market_info", f"/{self.settings.engine}/markets/symbols", parse)

    async def log_in(self) -> None:
        settings = self.settings
        user, key_name = settings.user, settings.require("key_name", settings.key_name)
        private_key = settings.require("private_key", settings.private_key)
        signer = Signer(private_key.reveal(), self._domain, settings.chain_id)
        if signer.address == user.lower():
            raise BadCredentials(
                "`private_key` belongs to `address`: give the master wallet's address and an API key"
            )
        self._account_id = await keys.find_account(self._rest, settings)
        listed = await keys.read_keys(self._rest, settings, settings.engine, self._account_id)
        now_ns = self.transport.venue_now_ms() * MS
        key = keys.usable_key(listed, key_name, signer.address, settings.engine, now_ns)
        self.credentials_expire_ns = key.expires_ns or None
        for warning in key.warnings(now_ns):
            self.transport.emit(Alert(self.transport.clock.now_ns(), "warning", "credentials", warning))
        self._rest.use_key(signer, key_name)

    def market_jobs(self) -> list[Job]:
        return [self._market_stream.run()]

    def account_jobs(self) -> list[Job]:
        account = self.settings.user, self._account_id, self.rules.spot
        return [AccountStream(self.transport, self._socket_url, self.instruments, *account).run()]

    def resubscribe(self, market: str) -> None:
        self._market_stream.resubscribe(self.instruments[market])

    async def send_batch(self, action: Action, orders: Sequence[OrderSpec]) -> list[Verdict]:
        build = trading.ITEM_BUILDERS[action]
        items = [build(o, self.instruments[o.market], self._symbol_ids[o.market]) for o in orders]
        params = {"accountID": self._account_id, "cancels" if action is Action.CANCEL else "orders": items}
        if action is Action.PLACE and not self.rules.place_spans_markets:
            params["symbolID"] = self._symbol_ids[orders[0].market]
        verdicts = await self._rest.write(
            self._action_names[action], params, lambda data: trading.verdicts(data, orders, items)
        )
        # A throttle or a refused key can come as an item's error, inside a successful envelope.
        for reason in {verdict.reason for verdict in verdicts if verdict.reason}:
            failure = refusals.classify(reason)
            self._rest.heed_throttle(failure)
            self.transport.note_failure(failure)
        return verdicts

    async def send_cancel_timer(self, timeout_ms: int) -> None:
        fire_ms = self.transport.venue_now_ms() + timeout_ms if timeout_ms else None
        params = {"accountID": self._account_id, "scheduledTimestamp": fire_ms}
        await self._rest.write("scheduleCancel", params, bool)

    async def order_book(self, symbol: str, depth: int = 20) -> BookUpdate:
        instrument = self.instrument(symbol)

        def parse(book: Any) -> BookUpdate:
            bids, asks = ([(float(p), float(q)) for p, q in book[side] or ()] for side in ("bids", "asks"))
            times = self.transport.clock.now_ns(), time_ns(book["blockTime"])
            return BookUpdate(
                *times, instrument.market, True, *instrument.book_side(bids), *instrument.book_side(asks)
            )

        path = self._market_path(instrument, "orderbook")
        return await self._rest.read(depth_call(depth), path, parse, limit=depth)

    async def candles(self, symbol: str, interval: Interval = "1m", count: int = 100) -> list[Candle]:
        if not 1 <= count <= _MOST_CANDLES:
            raise InputError(f"SoDEX gives 1 to {_MOST_CANDLES} candles at a time, not {count}")
        path = self._market_path(self.instrument(symbol), "klines")
        candles = await self._rest.read(
            "history", path, messages.candles, interval=interval.replace("d", "D"), limit=count
        )
        self.transport.gate.charge("candle_rows", len(candles))
        return candles

    async def fee_rates(self, symbol: str) -> FeeRates:
        """This account's own, after its tier and discounts."""
        return await self._rest.read(
            "market_info",
            self._account_path("fee-rate"),
            lambda data: FeeRates(number(data["makerFeeRate"]), number(data["takerFeeRate"])),
            accountID=self._account_id,
            symbol=self.instrument(symbol).symbol,
        )

    async def sub_accounts(self) -> list[int]:
        """The ids that `account_id` can take, apart from the primary account's."""
        return await self._rest.read(
            "unlisted",
            f"/user/{self.settings.user}/subaccounts",
            lambda data: [int(row["id"]) for row in messages.listing(data["subaccounts"])],
        )

    async def open_orders(self) -> list[OrderReport]:
        parse_row = partial(messages.order_report, pushed=False)
        return await self._read_account(
            "orders", lambda data: self._ours(data["orders"], "symbol", parse_row)
        )

    async def find_orders(
        self, orders: Sequence[OrderSpec], listed: Sequence[OrderReport]
    ) -> list[OrderReport]:
        sought = {order.client_id if order.client_id > 0 else order.venue_id: order for order in orders}

        def tick_off(report: OrderReport) -> bool:
            return any([sought.pop(report.client_id, None), sought.pop(report.venue_id, None)])

        for report in listed:
            tick_off(report)
        if not sought:
            return []
        since_ns = min(order.sent_ns for order in sought.values()) + self.transport.clock_offset_ns - MINUTE
        found: list[OrderReport] = []
        async for page in self._pages("orders/history", ("updatedAt", "createdAt"), 500, since_ns):
            reports = self._parse_page(page, messages.finished_order)
            found += filter(tick_off, reports)
            if not sought:
                break
        return found

    async def fills(self, since_ns: int) -> list[Fill]:
        found: dict[str, Fill] = {}
        async for page in self._pages("trades", ("time",), 1000, since_ns):
            found |= {fill.key: fill for fill in self._parse_page(page, partial(messages.fill, pushed=False))}
        return sorted(found.values(), key=lambda fill: fill.venue_ns)

    async def quota(self) -> QuotaReport:
        def parse(data: Any) -> QuotaReport:
            left = int(data["transactionQuotaRemaining"]), int(data["cancelQuotaRemaining"])
            return QuotaReport(self.transport.clock.now_ns(), self.name, *left)

        return await self._rest.read("unlisted", f"/user/{self.settings.user}/ratelimit", parse)

    async def _coins(self) -> dict[str, Coin]:
        def parse(data: Any) -> dict[str, Coin]:
            listed = messages.listing(data)
            return {identifier(row["name"]): Coin(int(row["id"]), int(row["precision"])) for row in listed}

        return await self._rest.read("market_info", f"/{self.settings.engine}/markets/coins", parse)

    async def _checked_amount(self, coin: str, amount: Decimal | str) -> tuple[int, Decimal]:
        """The coin's id and the exact amount. Money is never rounded to make it fit."""
        coins = await self._coins()
        if coin not in coins:
            raise InputError(f"{self.name} has no coin {coin!r}; it has {', '.join(coins)}")
        try:
            value = number(str(amount))
        except (ValueError, ArithmeticError):
            raise InputError(f"the amount {amount!r} is not a number") from None
        if not value or len(plain(value).partition(".")[2]) > coins[coin].decimals:
            raise InputError(
                f"an amount of {coin} is not zero, and has at most {coins[coin].decimals} decimals"
            )
        return coins[coin].id, value

    async def _transfer(self, transfer_type: int, coin: str, amount: Decimal | str) -> None:
        coin_id, value = await self._checked_amount(coin, amount)
        if value < 0:
            raise InputError("a transfer's amount must be above zero")
        params = {
            "id": self._script_ids.issue(self.transport.clock.now_ns()),
            "fromAccountID": self._account_id,
            "toAccountID": _OTHER_ENGINE_ACCOUNT_ID,
            "coinID": coin_id,
            "amount": value,
            "type": transfer_type,
        }
        async with self.transport.gate.spend("transfer"):
            await self._rest.write("transferAsset", params, bool)

    def _market_path(self, instrument: Instrument, route: str) -> str:
        return f"/{self.settings.engine}/markets/{quote(instrument.symbol, safe='')}/{route}"

    def _account_path(self, route: str) -> str:
        return f"/{self.settings.engine}/accounts/{self.settings.user}/{route}"

    async def _read_account(self, route: str, parse: Callable[[Any], T]) -> T:
        return await self._rest.read("account", self._account_path(route), parse, accountID=self._account_id)

    async def _read_state(self, parse: Callable[[Any], T]) -> T:
        def parse_own(state: Any) -> T:
            # An unknown account is answered as an empty one, which would pass for a flat position.
            if state["aid"] != self._account_id:
                raise ValueError("the state is not this account's")
            return parse(state)

        return await self._read_account("state", parse_own)

    def _pages(self, route: str, time_keys: tuple[str, ...], limit: int, since_ns: int) -> Any:
        return self._rest.pages(
            self._account_path(route), time_keys, limit, since_ns, accountID=self._account_id
        )

    def _parse_page(self, page: Any, parse_row: RowParser[T]) -> list[T]:
        return self.transport.parsed(
            "a history page", lambda data: self._ours(data, "symbol", parse_row), page
        )

    def _ours(self, data: Any, symbol_key: str, parse_row: RowParser[T]) -> list[T]:
        """Parses the rows that belong to the configured symbols."""
        now_ns = self.transport.clock.now_ns()
        return parse_rows(
            self.transport,
            "a row of a read",
            messages.listing(data),
            lambda row: self.instruments.get(f"{self.name}:{identifier(row[symbol_key])}"),
            lambda row, instrument: parse_row(row, instrument, now_ns),
        )

    def _balances_in(self, state: Any, parse_row: Callable[[messages.Row], Balance]) -> list[Balance]:
        rows, ours = messages.listing(state["B"]), self.instruments.values()
        return parse_balances(self.transport, rows, ours, lambda row: identifier(row["a"]), parse_row)
