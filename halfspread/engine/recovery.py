"""Saving a core's state, and taking it up again in a new process."""

from itertools import pairwise

from halfspread.engine.account import Account
from halfspread.engine.bus import Bus
from halfspread.engine.checkpoint import Checkpoint, MarketCheckpoint, UntracedOrder, VenueCheckpoint
from halfspread.engine.desk import Desk
from halfspread.engine.events import Restarted
from halfspread.engine.held_sizes import ECHO_NS
from halfspread.engine.limiter import Limiter
from halfspread.engine.market import Market
from halfspread.engine.rules import VenueRules
from halfspread.engine.stages import Guard
from halfspread.engine.units import HOUR, MINUTE, SECOND

# A crashed process may have gone on for this long after its last checkpoint.
UNSAVED_NS = 2 * SECOND
# A restart is told of the entries from this long before the histories were last read.
ENTRY_MEMORY_NS = ECHO_NS + 10 * MINUTE
LONGEST_CATCH_UP_NS = 47 * HOUR  # No venue promises more history. An adjustment covers the rest.
_SKIPPED_IDS_NS = 10 * MINUTE
_WINDOW_PARTS = 6


def take_checkpoint(desks: dict[str, Desk], guard: Guard, clean: bool, now_ns: int) -> Checkpoint:
    return Checkpoint(
        clean=clean,
        last_client_id=max(desk.account.ids.last_id for desk in desks.values()),
        markets={
            name: _market_checkpoint(market, desk.account, now_ns)
            for desk in desks.values()
            for name, market in desk.account.markets.items()
        },
        venues={
            name: VenueCheckpoint(
                now_ns + desk.account.clock_offset_ns,
                desk.account.ledger_start_ns,
                desk.reconciler.read_marks(),
                {limit: used for limit, (used, _) in desk.account.limiter.usage(now_ns).items()},
                desk.account.limiter.usage_ahead(now_ns, _WINDOW_PARTS),
            )
            for name, desk in desks.items()
        },
        risk=guard.checkpoint(),
    )


def _market_checkpoint(market: Market, account: Account, now_ns: int) -> MarketCheckpoint:
    price, entry, clock_offset_ns = market.prices.valuation, market.entry, account.clock_offset_ns
    to_sweep = [order.spec() for order in account.orders.to_sweep.values() if order.market == market.name]
    return MarketCheckpoint(
        market.position.size,
        market.position.baseline,
        price,
        market.total_pnl(price),
        market.has_ledger,
        market.prices.exact_reference,
        entry.price,
        entry.is_estimate,
        entry.opened_ns and entry.opened_ns + clock_offset_ns,
        [order.spec() for order in market.orders.values() if order.is_live] + to_sweep,
        [(size, until_ns + clock_offset_ns) for size, until_ns in market.held_sizes.latest()],
        market.added_ns,
        [*market.untraced.by_venue_id.values(), *_untraced_if_we_die(market, now_ns + clock_offset_ns)],
        now_ns + clock_offset_ns,
    )


def _untraced_if_we_die(market: Market, venue_ns: int) -> list[UntracedOrder]:
    lot, until_ns = market.instrument.lot_float, venue_ns + ECHO_NS
    return [
        UntracedOrder(
            o.spec(), (o.booked_lots + o.exposure_lots) * lot, o.booked_lots * lot, not o.is_live, until_ns
        )
        for o in market.orders.values()
        if o.venue_id and not o.is_leftover
    ]


def restore(desks: dict[str, Desk], guard: Guard, bus: Bus, event: Restarted, now_ns: int) -> None:
    saved = event.checkpoint
    traded = {name for desk in desks.values() for name in desk.account.markets}
    guard.restore(
        saved.risk, {name: m.pnl for name, m in saved.markets.items() if name not in traded}, now_ns
    )
    for name, desk in desks.items():
        account = desk.account
        account.ids.continue_after(saved.last_client_id, _SKIPPED_IDS_NS)
        if (venue := saved.venues.get(name)) is None:
            continue
        for market in account.markets.values():
            held = saved.markets.get(market.name)
            market.added_ns = held.added_ns if held else account.ledger_start_ns
        account.ledger_start_ns, account.continues_ledger = venue.ledger_start_ns, True
        for booked in (account.booked, account.booked_funding):
            booked.forget_before(min(venue.read_to.fills_ns, venue.read_to.funding_ns) - ENTRY_MEMORY_NS)
        for entry in (entry for entry in event.entries if entry.venue == name):
            booked = account.booked_funding if entry.is_funding else account.booked
            if booked.add(entry.key, entry.venue_ns) and entry.estimated_fee is not None:
                booked.estimated_fees[entry.key] = entry.estimated_fee
        saved_ns = min(now_ns, venue.saved_ns - account.clock_offset_ns)
        carry_budget(account.limiter, account.rules, venue, saved.clean, saved_ns)
        # A dead process's last requests may still be landing, and then take a while to show in reads.
        settled_ns = saved_ns + UNSAVED_NS + account.rules.request_timeout_ns + account.rules.read_lag_ns
        desk.reconciler.restore(venue.read_to, trust_from_ns=0 if saved.clean else settled_ns)
        for market in account.markets.values():
            if held := saved.markets.get(market.name):
                account.carry_over(market, held, now_ns)
                if _has_unread_history(held, venue, now_ns + account.clock_offset_ns):
                    desk.reconciler.on_unread_history(market)


def _has_unread_history(held: MarketCheckpoint, venue: VenueCheckpoint, venue_ns: int) -> bool:
    was_left_out = 0 < held.saved_ns < min(venue.saved_ns, venue_ns - ECHO_NS)
    return was_left_out or venue.read_to.fills_ns < venue_ns - LONGEST_CATCH_UP_NS


def carry_budget(
    limiter: Limiter, rules: VenueRules, saved: VenueCheckpoint, clean: bool, saved_ns: int
) -> None:
    """Charges what the last process may still have in the venue's windows. `saved_ns` is on our clock."""
    for limit in rules.limits:
        if limit.window_ns:
            used = saved.budget_used.get(limit.name, 0)
            # Tokens keep their age. Charged as new, they would pile up over restarts and starve a stop.
            left = [used, *saved.budget_still_used.get(limit.name, ()), 0]
            tokens_by_age = [before - after for before, after in pairwise(left)][::-1]
            newest_ns = saved_ns
            if not clean:
                # What went unsaved is guessed at, but never so as to keep leftovers from being cancelled.
                unsaved = limit.capacity * max(0.1, UNSAVED_NS / limit.window_ns)
                tokens_by_age[0] += max(0, int(min(unsaved, limit.capacity * 0.75 - used)))
                newest_ns += UNSAVED_NS + rules.request_timeout_ns
            # The newest go first, since a charge lets go of all that has returned by its time.
            for age, tokens in enumerate(tokens_by_age):
                age_ns = limit.window_ns * age // len(tokens_by_age)
                limiter.hold({limit.name: tokens})
                limiter.settle({limit.name: tokens}, saved_ns - age_ns if age else newest_ns)
