# The public names. Editors and type checkers read this list, and so does __init__.py.

from bulkq.errors import BulkqError as BulkqError
from bulkq.errors import LimitError as LimitError
from bulkq.errors import LogError as LogError
from bulkq.errors import ModelError as ModelError
from bulkq.errors import TargetError as TargetError
from bulkq.errors import UnstableError as UnstableError
from bulkq.errors import UnsupportedError as UnsupportedError
from bulkq.limits import allow as allow
from bulkq.logs import fit as fit
from bulkq.logs import read_log as read_log
from bulkq.logs import read_timings as read_timings
from bulkq.model.arrivals import Bernoulli as Bernoulli
from bulkq.model.arrivals import Clients as Clients
from bulkq.model.arrivals import MarkovArrivals as MarkovArrivals
from bulkq.model.arrivals import Poisson as Poisson
from bulkq.model.arrivals import Renewal as Renewal
from bulkq.model.arrivals import Schedule as Schedule
from bulkq.model.by_size import BySize as BySize
from bulkq.model.file import load as load
from bulkq.model.file import save as save
from bulkq.model.laws import Deterministic as Deterministic
from bulkq.model.laws import Empirical as Empirical
from bulkq.model.laws import Erlang as Erlang
from bulkq.model.laws import Exponential as Exponential
from bulkq.model.laws import PhaseType as PhaseType
from bulkq.model.queue import Batching as Batching
from bulkq.model.queue import Queue as Queue
from bulkq.planning.sizing import size as size
from bulkq.planning.sweeping import sweep as sweep
from bulkq.questions.asking import at_arrival as at_arrival
from bulkq.questions.asking import busy_period as busy_period
from bulkq.questions.asking import first_passage as first_passage
from bulkq.questions.asking import settling_time as settling_time
from bulkq.questions.asking import steady as steady
from bulkq.questions.asking import transient as transient
from bulkq.simulation.questions import replay as replay
from bulkq.simulation.questions import simulate as simulate
from bulkq.solvers.papers.duality import dual as dual
from bulkq.solvers.papers.oduol_functions import bessel_v as bessel_v
from bulkq.solvers.papers.oduol_functions import kernel_p0 as kernel_p0
from bulkq.solvers.shot_noise.question import shot_noise as shot_noise

__version__: str
