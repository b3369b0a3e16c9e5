"""What each downstream was sent and what it missed, for the status, the metrics and the register of problems."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from ..runtime.problems import Area, Problems
from ..runtime.status import JsonName, Label, Metric, MetricsOnly, Report, Status
from ..runtime.units import say_count, say_duration
from .downstream import STUCK_SECONDS, Downstream, DownstreamState

_MAX_ABSENT = 200


class _Counts(NamedTuple):
    products: int = 0
    size: int = 0
    declined: int = 0
    missed: int = 0


@dataclass(slots=True)
class _Account(Status):
    """Of one host's request, over all its connections."""

    host: Annotated[str, Label("downstream")]
    request: Annotated[str, Label("request")]
    connections: Annotated[int, Metric("downstream_connected", "Connections of a downstream with this request.")] = 0
    products: Annotated[int, Metric("downstream_products_total", "Products sent or announced to a downstream.")] = 0
    size: Annotated[int, Metric("downstream_bytes_total", "Bytes of the products sent to a downstream.")] = 0
    declined: Annotated[int, Metric("downstream_declined_total", "Offers that a downstream declined.")] = 0
    missed: Annotated[
        int, Metric("downstream_missed_total", "Products that left the queue before a downstream reached them.")
    ] = 0
    lag: Annotated[
        float,
        Metric("downstream_lag_seconds", "How long the product that a downstream has reached has been in the queue."),
    ] = 0.0
    behind: Annotated[
        int, Metric("downstream_behind_products", "Products in the queue that a downstream has not reached.")
    ] = 0
    #: Since the notice of them began.
    missed_lately: int = 0


@dataclass(frozen=True, slots=True)
class DownstreamStatus(Status):
    host: str
    address: str
    request: str
    mode: str
    state: str
    since: float
    products: int
    size: Annotated[int, JsonName("bytes")]
    declined: int
    lag_seconds: float
    behind: int
    missed: int


class DownstreamAccounts:
    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        # By host and request, the oldest first.
        self._accounts: dict[tuple[str, str], _Account] = {}
        self._booked: dict[Downstream, _Counts] = {}

    def update(self, downstreams: Sequence[Downstream]) -> None:
        standing: dict[tuple[str, str], list[Downstream]] = {}
        for downstream in downstreams:
            standing.setdefault(self._book(downstream), []).append(downstream)
        for key, account in self._accounts.items():
            present = standing.get(key, [])
            account.connections = len(present)
            account.lag = max((downstream.lag for downstream in present), default=0.0)
            account.behind = max((downstream.behind for downstream in present), default=0)
            self._judge(key, is_stuck=any(downstream.state is DownstreamState.STUCK for downstream in present))
        absent = [key for key in self._accounts if key not in standing]
        for key in absent[:-_MAX_ABSENT]:
            del self._accounts[key]
            self._problems.clear(Area.RELAY, " ".join(key))

    def _judge(self, key: tuple[str, str], *, is_stuck: bool) -> None:
        subject = " ".join(key)
        if is_stuck:
            self._problems.report(
                Area.RELAY,
                subject,
                what=f"The downstream {key[0]} is stuck.",
                cause=f"It has neither read nor answered for over {say_duration(STUCK_SECONDS)}.",
                cure="Have its operator look at its LDM and its link. It misses nothing that the queue still holds.",
            )
        else:
            self._problems.clear(Area.RELAY, subject)

    def _notice_missed(self, account: _Account, count: int) -> None:
        subject = f"{account.host} {account.request} missed"
        account.missed_lately = count + (account.missed_lately if self._problems.has(Area.RELAY, subject) else 0)
        self._problems.notice(
            Area.RELAY,
            subject,
            what=f"The downstream {account.host} has missed up to {say_count(account.missed_lately, 'product')}.",
            cause=f"The queue no longer had them when it reached them. It asks for {account.request}.",
            cure="Have its operator look at its link and its load, or raise max_size in [queue].",
        )

    def record_disconnect(self, downstream: Downstream) -> None:
        self._book(downstream)
        del self._booked[downstream]

    def _book(self, downstream: Downstream) -> tuple[str, str]:
        key = downstream.peer.host, downstream.described
        account = self._accounts.setdefault(key, _Account(*key))
        before = self._booked.get(downstream, _Counts())
        counts = _Counts(downstream.products, downstream.size, downstream.declined, downstream.count_missed())
        self._booked[downstream] = counts
        account.products += counts.products - before.products
        account.size += counts.size - before.size
        account.declined += counts.declined - before.declined
        if newly_missed := counts.missed - before.missed:
            account.missed += newly_missed
            self._notice_missed(account, newly_missed)
        return key

    def status(self, downstreams: Iterable[Downstream]) -> Report:
        connected = [
            DownstreamStatus(
                host=downstream.peer.host,
                address=downstream.peer.address,
                request=downstream.described,
                mode=downstream.request.mode.value,
                state=downstream.state.value,
                since=downstream.since,
                products=downstream.products,
                size=downstream.size,
                declined=downstream.declined,
                lag_seconds=round(downstream.lag, 3),
                behind=downstream.behind,
                missed=downstream.count_missed(),
            )
            for downstream in downstreams
        ]
        return {"downstreams": connected, "downstream accounts": MetricsOnly(list(self._accounts.values()))}
