"""What all of a connector's parts share: the HTTP session, the clock, the gate and the way out for events."""

import asyncio
import email.utils
import logging
import re
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, TypeVar

import aiohttp
from yarl import URL

from halfspread.connectors.clock import Clock
from halfspread.connectors.errors import (
    PARSE_ERRORS,
    BadCredentials,
    ErrorPage,
    Malformed,
    NoAnswer,
    NotSent,
    RateLimited,
    UpgradeRefused,
    VenueError,
)
from halfspread.connectors.gate import Gate
from halfspread.connectors.tls import tls_context
from halfspread.engine.events import Alert, ClockOffset, Event, Outcome, VenueFault
from halfspread.engine.rules import VenueRules
from halfspread.engine.units import MS, SECOND

log = logging.getLogger(__name__)

T = TypeVar("T")

MAX_BODY_BYTES = 16 * 2**20  # After decompression.
MAX_FRAME_BYTES = 4 * 2**20
_CLOUDFLARE_BAN = re.compile(rb"error[ _]?(code)?\W{0,3}1015\b", re.IGNORECASE)
_OFFSET_SLACK_NS = 50 * MS
_SKEW_WARNING_NS = 2 * SECOND


class Response(NamedTuple):
    status: int
    headers: Mapping[str, str]
    body: bytes
    sent_ns: int
    recv_ns: int


Tap = Callable[[str, str, Mapping[str, str], str | bytes | None], None]
"""Shown all traffic, secrets included: what happened, the URL or stream name, headers and body."""


class RunningStream(Protocol):
    def reconnect(self, reason: str) -> None: ...

    def mark_down(self, reason: str) -> None: ...


class Transport:
    def __init__(
        self,
        venue: str,
        rules: VenueRules,
        clock: Clock,
        emit: Callable[[Event], None],
        proxy_url: Callable[[], str | None] = lambda: None,
    ) -> None:
        self.venue = venue
        self.rules = rules
        self.clock = clock
        self.emit = emit
        self.gate = Gate(venue, rules, clock, emit)
        self.clock_offset_ns = 0
        self.error_page_ns = 0  # When the latest one came.
        self.counts: Counter[str] = Counter()  # `malformed` and `reconnects`.
        self.tap: Tap | None = None
        self.streams: dict[str, RunningStream] = {}  # By name.
        self.rules_in_doubt = asyncio.Event()  # Set to have a live bot read the listing again.
        self._timeout = aiohttp.ClientTimeout(total=rules.request_timeout_ns / SECOND, ceil_threshold=3600)
        self._session: aiohttp.ClientSession | None = None
        self._proxy_url = proxy_url  # A secret, so it is fetched only once a connection is needed.

    @property
    def session(self) -> aiohttp.ClientSession:
        if self._session is None:
            proxy = self._proxy_url()
            # No cap on connections: a slow reply must never hold back a cancel. The limiter bounds them.
            pool = aiohttp.TCPConnector(limit=0, keepalive_timeout=45, ssl=tls_context())
            self._session = aiohttp.ClientSession(
                connector=pool,
                proxy=proxy,
                cookie_jar=aiohttp.DummyCookieJar(),
                timeout=self._timeout,
                middlewares=(_send_once,),  # On the session, since `ws_connect` has no switch of its own.
            )
        return self._session

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()
            self._session = None

    async def retire_connections(self) -> None:
        """Later calls open new ones, since an idle connection does not show that it died in a sleep."""
        retired, self._session = self._session, None
        if retired is not None:
            async with retired:
                await asyncio.sleep(self.rules.request_timeout_ns / SECOND)  # For the calls under way.

    def venue_now_ms(self) -> int:
        return (self.clock.now_ns() + self.clock_offset_ns) // MS

    def observe_time(self, venue_ms: int, response: Response) -> None:
        """Corrects the clock offset from the time in a reply, which the venue read during the round trip."""
        lowest_ns, highest_ns = venue_ms * MS - response.recv_ns, venue_ms * MS - response.sent_ns
        if lowest_ns - _OFFSET_SLACK_NS <= self.clock_offset_ns <= highest_ns + _OFFSET_SLACK_NS:
            return
        self.clock_offset_ns = (lowest_ns + highest_ns) // 2
        self.emit(ClockOffset(response.recv_ns, self.venue, self.clock_offset_ns))
        if abs(self.clock_offset_ns) > _SKEW_WARNING_NS:
            message = (
                f"{self.venue}'s clock is {self.clock_offset_ns / SECOND:+.1f} s from ours; corrected for"
            )
            self.emit(Alert(response.recv_ns, "warning", "clock", message))

    def malformed(self, where: str, error: Exception) -> Malformed:
        """Counts and logs an unreadable message, and gives the error to raise."""
        self.counts["malformed"] += 1
        message = f"unreadable message from {where}: {type(error).__name__}: {str(error)[:200]!r}"
        log.warning("%s: %s", self.venue, message)
        return Malformed(message)

    def error_page(self, what: str, status: int) -> ErrorPage:
        """Notes an outage, and gives the error to raise."""
        self.error_page_ns = self.clock.now_ns()
        return ErrorPage(what, status)

    def parsed(self, where: str, parse: Callable[[Any], T], data: Any) -> T:
        try:
            return parse(data)
        except PARSE_ERRORS as error:
            raise self.malformed(where, error) from None

    def halt(self, reason: str) -> None:
        self.emit(VenueFault(self.clock.now_ns(), self.venue, reason))

    def note_failure(self, error: VenueError) -> None:
        if isinstance(error, BadCredentials):
            self.halt(str(error))

    async def request(
        self, method: str, url: str, headers: Mapping[str, str] | None = None, body: bytes | None = None
    ) -> Response:
        """Sends exactly these bytes to exactly this URL, at most once. The caller has passed the gate.

        Raises for a 429, after backing off, and for a redirect or a server error.
        """
        target = URL(url, encoded=True)
        sent_ns = self.clock.now_ns()
        if self.tap:
            self.tap(method, url, headers or {}, body)
        # aiohttp's errors quote the URL, whose query may hold a signature, so none is chained.
        try:
            async with self.session.request(method, target, headers=headers, data=body) as reply:
                content = await _read_bounded(reply)
        except aiohttp.ClientConnectorError as error:
            refused = isinstance(error.os_error, ConnectionRefusedError)
            cause = "nothing is listening there" if refused else error.strerror or error
            raise NotSent(f"cannot connect to {target.host}:{target.port}: {cause}") from None
        except TimeoutError:
            raise NoAnswer(f"{_call_name(method, target)}: no answer in {self._timeout.total:g} s") from None
        except (aiohttp.ClientError, OSError) as error:
            raise NoAnswer(
                f"{_call_name(method, target)}: the connection failed ({type(error).__name__})"
            ) from None
        if self.tap:
            self.tap(f"HTTP {reply.status}", url, reply.headers, content)
        is_throttle = reply.status == 429 or (reply.status >= 400 and _CLOUDFLARE_BAN.search(content))
        if is_throttle or (reply.status == 503 and "Retry-After" in reply.headers):
            self.gate.back_off(self._retry_after_s(reply.headers.get("Retry-After")))
        if is_throttle:
            throttle = RateLimited(f"{_call_name(method, target)}: HTTP {reply.status}")
            if not _is_venues_throttle(content):
                throttle.outcome = Outcome.UNKNOWN
            raise throttle
        if reply.status >= 500 or reply.status in (407, 408):
            raise self.error_page(_call_name(method, target), reply.status)
        return Response(reply.status, reply.headers, content, sent_ns, self.clock.now_ns())

    async def open_socket(
        self, url: str, headers: Mapping[str, str] | None = None, *, autoping: bool = True
    ) -> "aiohttp.ClientWebSocketResponse[bool]":
        """The caller has passed the gate as `ws_connect`, which is where a `Retry-After` is obeyed."""
        try:
            return await self.session.ws_connect(
                URL(url, encoded=True),
                headers=headers,
                autoping=autoping,
                max_msg_size=MAX_FRAME_BYTES,
                timeout=aiohttp.ClientWSTimeout(ws_close=1),
            )
        except aiohttp.WSServerHandshakeError as error:
            wait_s = self._retry_after_s(error.headers.get("Retry-After") if error.headers else None)
            self.gate.back_off_upgrades(wait_s or 0)
            raise UpgradeRefused(error.status) from None

    def _retry_after_s(self, header: str | None) -> float | None:
        if header is None:
            return None
        try:
            return float(header)
        except ValueError:
            date = email.utils.parsedate_tz(header)
            if date is None or date[0] > 9999:  # `mktime_tz` raises for such a year.
                return None
            return max(0.0, email.utils.mktime_tz(date) - self.venue_now_ms() / 1000)


class _ConnectionLost(aiohttp.ClientConnectionError):
    """Of a type that aiohttp does not retry."""


async def _send_once(
    request: aiohttp.ClientRequest, handler: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """By itself aiohttp repeats a GET or DELETE on a dropped connection, which would reuse a nonce, and
    follows a redirect, which would hand our headers and a socket's login to another host."""
    try:
        reply = await handler(request)
    except aiohttp.ClientHttpProxyError as error:
        raise NotSent(f"the proxy refused to connect to {request.url.host}: HTTP {error.status}") from None
    except aiohttp.ClientConnectorError as error:
        if request.proxy is None:
            raise
        # Its text would name the proxy.
        raise NotSent(
            f"cannot connect to {request.url.host} through the proxy ({type(error).__name__})"
        ) from None
    except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError):
        raise _ConnectionLost from None
    if 300 <= reply.status < 400:
        reply.close()
        what = _call_name(request.method, request.url)
        raise NoAnswer(f"{what}: HTTP {reply.status}, a redirect, which is never followed")
    return reply


def _call_name(method: str, url: URL) -> str:
    return f"{method} {url.host}{url.path}"


def _is_venues_throttle(body: bytes) -> bool:
    """Only the venue can say that it did not act. Each one's errors have a `code` or a `detail`."""
    is_envelope = body.lstrip().startswith(b"{") and re.search(rb'"(code|detail)"\s*:', body)
    return bool(is_envelope) and not _CLOUDFLARE_BAN.search(body)


async def _read_bounded(reply: aiohttp.ClientResponse) -> bytes:
    content = bytearray()
    while chunk := await reply.content.readany():
        content += chunk
        if len(content) > MAX_BODY_BYTES:
            raise Malformed(f"a reply is over {MAX_BODY_BYTES // 2**20} MiB")
    return bytes(content)
