"""Another bot of the same name, as the venue's books and streams show it."""

import asyncio

from halfspread.chaos.oracles.evidence import ACTION_NS
from halfspread.chaos.oracles.referee import Referee
from halfspread.engine.instruments import BUY
from halfspread.engine.nonces import ClientIds
from halfspread.engine.rules import VenueRules
from halfspread.engine.units import SECOND
from halfspread.sim.model.exchange import SimMarket
from halfspread.sim.wire.server import SimServer

_ID_OFFSET = 63  # The last id of its millisecond, which the bot does not reach.
_REQUOTE_S = 2
_TELLING_READS = 3
_LONGEST_TELLING_INTERVAL_S = 60  # Those reads must come within three minutes.


async def trade_as_twin(
    name: str, server: SimServer, market: SimMarket, rules: VenueRules, referee: Referee
) -> None:
    """One order with the bot's name gives it away. Where orders have none, it must keep at it."""
    evidence, exchange = referee.evidence, server.exchange
    ids = ClientIds(evidence.config.bot.name)

    async def quote_for(seconds: float) -> None:
        # Far enough for no gap to bring the bot's own orders to it.
        ticks = market.instrument.round_price(float(market.price) / 2, BUY)
        client_id, now_ns = str(ids.issue(evidence.now_ns()) + _ID_OFFSET), server.now_ns()
        with referee.outsider():
            order = exchange.place(market.instrument.market, client_id, BUY, ticks, 1, "post_only", now_ns)
        if seconds:
            await asyncio.sleep(seconds)
        with referee.outsider():
            exchange.cancel(order, server.now_ns())

    if rules.lists_client_ids:
        referee.on_twin(name)
        await quote_for(0)
        return
    referee.note(name, "nameless_twin")
    evidence.venue_faults.add(name)
    began_ns, markets = evidence.now_ns(), evidence.accounts[name]
    interval_s = min(evidence.config.execution.reconcile_interval_s, _LONGEST_TELLING_INTERVAL_S)
    patience_ns = int(_TELLING_READS * interval_s * SECOND) + ACTION_NS
    while evidence.now_ns() < max(began_ns, evidence.resumed_ns) + patience_ns:
        await quote_for(_REQUOTE_S)
        if all(market.is_halted for market in evidence.accounts[name]):
            return
    is_undisturbed = evidence.is_clear(*markets) and evidence.stopped_ns < began_ns
    if is_undisturbed and interval_s < _LONGEST_TELLING_INTERVAL_S:
        referee.violation("twin", name, "it trades on beside orders that it did not send")
