"""Why an order is not sent. Code compares the members, and users read the texts."""

import enum


class Reason(enum.StrEnum):
    NONE = ""  # The only one that is false.
    QUOTING = "quoting"

    # The run
    STARTING = "starting"
    STOPPING = "stopping"
    PAUSED = "paused"
    HALTED = "halted"
    HEDGE_HALTED = "hedge market: halted"
    FORMER_HEDGE = "a former hedge is still open"
    CLOSING = "closing the position"

    # The book
    NO_BOOK = "no book yet"
    BOOK_GAP = "book has a gap"
    BOOK_CROSSED = "book is crossed"
    BOOK_ONE_SIDED = "book has an empty side"
    BOOK_HOLLOW = "a side of the book has just vanished"
    BOOK_STALE = "book is stale"
    BOOK_LATE = "book is arriving late"

    # The account
    STREAM_DOWN = "account stream is down"
    RECONCILING = "reconciling"
    BACKLOG = "too much data to keep up with"
    DISPUTED = "position differs from the venue's"
    READ_TOO_OLD = "the account has not been read for too long"
    UNREADABLE = "the venue's report on it cannot be read"
    RULES_CHANGED = "its trading rules are changing"
    TIMER_NOT_ARMED = "cancel timer is not armed"

    # The strategy
    STRATEGY_FAILED = "strategy failed"
    NO_QUOTE_WANTED = "strategy wants no quote"

    # Tripwires and loss limits
    FAST_MARKET = "the price is moving too fast"
    TOO_MANY_FILLS = "too many fills"
    TOO_MANY_REJECTS = "too many rejects"
    NEAR_LIQUIDATION = "near liquidation"
    LOW_BALANCE = "available balance is low"
    DAILY_LOSS = "daily loss limit"
    DRAWDOWN = "drawdown limit"

    # The order
    PRICE_BAND = "outside the price band"
    BELOW_MINIMUM = "below the venue's minimum size"
    ORDER_SIZE = "order size limit"
    POSITION_LIMIT = "position limit"
    OPEN_ORDER_LIMIT = "open order limit"
    NO_COINS = "no coins to sell"
    NO_CASH = "no cash to buy with"
    NO_ROOM_TO_HEDGE = "no room to hedge a fill"
    NOTHING_TO_REDUCE = "nothing to reduce"
    OWN_CROSS = "would cross our own order"
    NO_IMMEDIATE_ORDERS = "the venue has no immediate orders"
    AWAITING_IMMEDIATE = "waiting for the last immediate order"
    TOUCH_TOO_FAR = "the best price is too far from the reference price"
    NOT_FILLED = "its orders did not fill"

    # Execution
    BACKING_OFF = "backing off after a refusal"
    RATE_LIMIT = "rate limit"
    QUOTA_RESERVE = "lifetime quota is down to its reserve"
    QUOTA_SPENT = "lifetime quota is spent"
    QUOTA_PACING = "pacing the lifetime quota"
    OUTCOME_UNKNOWN = "an order's outcome is unknown"
    IN_FLIGHT = "order in flight"


NO_REASON = Reason.NONE
QUOTA_REASONS = frozenset({Reason.QUOTA_RESERVE, Reason.QUOTA_SPENT, Reason.QUOTA_PACING})
