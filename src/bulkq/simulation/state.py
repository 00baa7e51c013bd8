"""Everything that the event loop reads and writes. "Where a feature goes" in docs/theory/simulation.md is its map.

The plain classes declare records (see `records`), and are never instantiated. Times are on the state's own clock.
"""

from typing import Generic, NamedTuple

from bulkq.numerics.arrays import Floats, Ints
from bulkq.simulation.records import Index, Records, T

NEVER = 2**62  # A count that is not reached.
NOBODY = 0  # The index of no group.
NOWHERE = -1  # The index of no station.
NO_BATCH = -1  # In place of a size, for a change of phase that brings no batch.
WATCHED = 0  # The station that stands for "one replica" in a question over time.
UNMEASURED = -1  # In place of a batch of the batch means.
GAPS, SCHEDULE, PHASES, RENEWAL, CLIENTS = range(5)  # Sources of arrivals. A log is read as a renewal process.
ROUND_ROBIN, RANDOM, LEAST_LOADED = range(3)  # In the order of `model.queue.Routing`.
USUAL, SILENT, PROBING = range(3)  # The next arrival may only start the stream, or be a probe.
WAITS, STAYED, ABANDONED = range(3)  # What has become of a customer. One whom a catastrophe removed has stayed.
# Rows of random draws. Those of the service laws follow. The gaps of clients are their think times.
GAP, SIZE, CHOICE, CATASTROPHE, REPLICA, PATIENCE = range(6)
STEP_GROUPS = 3  # The most groups that one step of the loop makes.


class Rules:
    """The model, as far as it is numbers."""

    source: int
    moves: int  # Of Markovian arrivals, from one phase.
    period: float  # Of a schedule,
    period_mass: float  # and the batches that it expects in each.
    clients: int
    slotted: bool
    replicas: int
    routing: int
    servers: int
    most: int  # The batching max, b.
    least: int  # The batching min, a.
    smallest: int  # The size of service that the first law is for.
    timeout: float
    oldest: bool  # Whether the timer is the "oldest".
    join: bool
    requests: bool  # Whether an arriving batch is one request, which stays whole.
    buffer: int
    whole: bool  # Whether a batch that overflows is lost whole.
    impatient: bool
    singly: bool  # Whether patience varies, so that the customers of a batch have to be parted.
    fuzz: float  # Events this close are simultaneous.
    draining: bool  # Whether the run ends when arrivals have, and everyone has gone.


class Group:
    """Customers who came together and have not been parted. Each group is in one `GroupList`, or is spare."""

    arrival: float
    wait: float  # Known once it has left the line.
    count: int
    batch: int  # The batch of the batch means in which it left the line.
    ahead: Index
    behind: Index
    leads: bool  # Whether it holds the first customer of its arriving batch.
    tagged: bool  # Whether it is part of a probe.
    request: bool  # Whether it is one request, which is never parted.
    expires: bool  # Whether it has an alarm among the `expiries`,
    replica: Index  # and if so, the station at which it waits.


class GroupList:
    """A doubly linked list of groups, with `count` customers in all."""

    first: Index
    last: Index
    count: int


class Service:
    start: float
    end: float
    aboard: GroupList


class Station:
    """One replica: a line and its servers."""

    line: GroupList
    replica: Index  # Its own row in `stations`, and its column in `heap`.
    fresh: Index  # From this group on, the line has yet to draw its patience. Those who board at once never do.
    open: Service  # The one that is being boarded; its end is infinite if there is none. Only `join` leaves it open.
    empty: Service  # Where a service that takes nobody is made, as the open one may be in use.
    number: int  # Customers present.
    busy: int  # Services in progress, the open one and the empty ones included.
    empties: int
    services: int  # Rows of its heap in use.
    deadline: float  # Of the batching timer.
    tallied: float  # The time up to which its counts are in `Shared.counts`.
    settling: bool  # Whether another service may yet start at this instant. Then it is in the stack `State.unsettled`,
    below: int  # above this station.


class Stream:
    """The arrival process, and the balancer.

    To put in a probe, set `mode` to PROBING and `arrival` to its time. It is routed like any batch, unless `steered`.
    Of clients, the one on top of `World.thinking` sends it. A batch that is `sent` becomes a probe by `mode` alone.
    """

    arrival: float  # The time of the next.
    mode: int
    steered: bool  # Whether the next batch that is not empty goes to the watched station. The turns go on from there.
    turn: int  # Of round-robin routing.
    sent: bool  # Whether a batch, which may be empty, has been drawn but has yet to be offered;
    coming: int  # its size,
    bound: Index  # and the station that it is bound for.
    replies: int  # Clients who are to begin thinking at this instant.
    phase: int
    position: float  # Within the schedule's period,
    mass: float  # and the batches that it expects before then.


class Totals(Generic[T]):
    offered: T
    admitted: T
    abandoned: T
    served: T
    arrivals: T  # Batches that were not empty.
    busy_time: T  # Like the counts, it lags until `catch_up`.


class Intake:
    """What has come to the watched station."""

    offered: int  # Batches. With one replica, the empty ones count too.
    entered: int  # Batches of which anyone was admitted.
    admitted: int  # Customers.


class State:
    """The system at one moment. `advance` stops at the first of these, and goes on from there once it is lifted:

    - the clock reaches `until`, and all events of that instant are done;
    - `quota` customers have been offered, or a probe has come, which sets `quota` to 0;
    - `tagged` falls to `goal`. One step boards or abandons, never both, so `quitters` and `leader` tell which it was;
    - the number at the watched station is at most `floor` or at least `ceiling`, when an instant is over;
    - the batch that would make `intake.offered` reach `nth` is `stream.sent`, and has not been offered yet.

    It also stops if no event is left.
    """

    now: float
    origin: float  # The true time at which the clock read 0.
    far: float  # Past this, the clock is set back,
    credit: int  # once enough arrivals have come to pay for it.
    until: float
    quota: int
    goal: int
    floor: int
    ceiling: int
    nth: int
    tagged: int  # Customers of a probe who still wait,
    quitters: int  # those who have abandoned,
    leader: int  # and what has become of the first: WAITS, STAYED or ABANDONED.
    batch: int  # The batch of the batch means that is being measured.
    catastrophe: float  # The time of the next, at any station.
    unsettled: int  # The top of the stack of stations that are settling. Between instants it is NOWHERE.
    services: int  # In the heaps of all stations.
    groups: int  # Groups in use.
    highest: Index  # The last row of the pool that was ever used.
    spare: Index  # The first of the groups that were given back, which are linked by `behind`.
    stream: Stream
    intake: Intake
    totals: Totals[float]


class Alarm:
    """A row of a binary heap of times. Row 1 is the soonest, and its time is infinite if there is none."""

    time: float
    owner: Index
    place: int  # The row at which to find the alarm of the owner whose index is this row's.
    count: int  # In row 0, which is no alarm: how many there are.


Alarms = Records[Alarm]


class World(NamedTuple):
    """All that changes in a run. `kernels/worlds.py` copies one, and starts one afresh."""

    state: Records[State]  # One row. The interpreter can undo changes to a table, but not to a bare record.
    stations: Records[Station]
    groups: Records[Group]  # A pool.
    heap: Records[Service]  # By place and station: those that nobody can join, and the empty ones, soonest end on top.
    agenda: Alarms  # For each station, the next end of a service or of its timer.
    expiries: Alarms  # When the patience of each waiting group runs out.
    thinking: Alarms  # When each client who thinks will send. Clients are alike, so these have no owners.


class Opening:
    """How a run starts."""

    present: int  # At every station.
    phase: int
    catastrophe: float
    arrival: float  # The time of the first batch of a renewal process.
    turn: int


class Run:
    """The rules, and how far the shared buffers are used."""

    rules: Rules
    steps: int  # Left before the next pause.
    taken: int  # Steps so far, each of which is about one event.
    logged: Index  # Rows of visits.
    peak: int  # The highest cell of counts.


class Visit(Generic[T]):
    """A group that has departed, and did not abandon."""

    wait: T
    sojourn: T
    weight: T  # Its customers, or 1 if it is a request.
    leads: T
    batch: T


Visits = Records[Visit[float]]


class ServiceLaw:
    average: float
    row: Index  # Of draws, or 0 if the time is fixed.


class Draws(NamedTuple):
    """Random numbers made in advance: a row for each purpose, and how many of each row are used."""

    values: Floats
    used: Ints


class Piece(Generic[T]):
    """Of a schedule."""

    before: T  # The batches expected before it starts.
    start: T
    rate: T


class Move:
    """Of Markovian arrivals. Each phase has two runs of these: for any move, and for one that brings a batch."""

    before: float  # The chance of the earlier moves in its run.
    brings: int  # The size of the batch, or -1 if that is drawn.
    phase: int  # That it leads to. In each run, move i leads to phase i.
    speed: float  # The rate of all moves from that phase.


class Shared(NamedTuple):
    """What a world and its copy have in common: the model, random numbers, and what is measured."""

    run: Records[Run]  # One row.
    laws: Records[ServiceLaw]
    pieces: Records[Piece[float]]
    moves: Records[Move]
    draws: Draws
    visits: Visits
    counts: Floats  # By row and cell: the time that stations spent at that count, or the number of services.
