"""Trying settings of a queue against targets."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

from bulkq import progress
from bulkq.errors import BulkqError, LimitError, Message, ModelError, UnstableError, UnsupportedError
from bulkq.limits import RTOL
from bulkq.model.queue import Queue
from bulkq.planning.judging import Answers, Judge, merged, with_ends
from bulkq.planning.metrics import Metric, Target
from bulkq.planning.settings import changed
from bulkq.simulation.intervals import Estimate
from bulkq.simulation.stages import briefly, shortfall

REPLAYED = " in replay"  # After a metric, it names the column of that figure in the replay.
_ROUGH = 0.04  # The `rtol` of a scan.
_RAREST = 1e-7  # About the least chance that the longest run at the usual `rtol` can show to be met.
_ROUNDING = 1e-8  # An interval this narrow, beside its figure, is that of a value which never varied.


@dataclass(frozen=True)
class Trial:
    """How one setting fares against the targets.

    Args:
        setting: The value of each thing that varies.
        figures: By metric. A simulated one has an `interval`.
        replayed: Those of a replay that has to agree.
        fails: The targets that it misses, in words.
        reason: Why it could not be judged, if so. `error` is what was raised.
        margin: About the logarithm of the factor by which the worst target is missed.
        methods: The error of each method that judged it.
        missed: The targets behind `fails`, as data.
        close: Whether it fails only because the interval of a simulated figure lies on both sides of a limit.
        unproven: The targets that a simulation never saw it miss, but that are too strict for one to confirm.
        rtol: That of its simulated figures; 0 if it has none.

    >>> import bulkq as bq
    >>> trial = bq.size(bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1)), "buffer", "loss <= 0.01").neighbour
    >>> trial.setting, trial.fails
    ({'buffer': 4}, ('loss <= 0.01',))
    """

    setting: Mapping[str, float]
    figures: Mapping[str, float] = field(default_factory=dict)
    replayed: Mapping[str, float] = field(default_factory=dict)
    fails: tuple[str, ...] = ()
    reason: Message | None = None
    margin: float = field(default=math.inf, repr=False)
    error: BulkqError | None = field(default=None, repr=False, compare=False)
    methods: Mapping[str, float] = field(default_factory=dict, repr=False, compare=False)
    missed: tuple[Target, ...] = field(default=(), repr=False, compare=False)
    close: bool = field(default=False, repr=False)
    unproven: tuple[str, ...] = field(default=(), repr=False)
    rtol: float = field(default=0.0, repr=False)

    @property
    def passes(self) -> bool:
        """Whether a search may choose it: it meets every target that can be confirmed."""
        return self.margin <= 0

    @property
    def meets(self) -> bool:
        return self.passes and not self.unproven

    @property
    def shortcoming(self) -> str | None:
        """Why it does not meet the targets, in words."""
        if self.fails:
            return f"too close to call for {self.fails[0]}" if self.close else f"fails {self.fails[0]}"
        return f"not shown to meet {self.unproven[0]}" if self.unproven else self.reason

    @property
    def cells(self) -> dict[str, float]:
        """The setting and all its figures, by the name of their column."""
        return {**self.setting, **self.figures, **{name + REPLAYED: value for name, value in self.replayed.items()}}

    @property
    def row(self) -> dict[str, float | str | None]:
        return {**with_ends(self.cells), "meets": self.meets, "reason": self.shortcoming}

    @property
    def unsolved(self) -> bool:
        """Whether it might meet the targets, for all that is known."""
        return isinstance(self.error, LimitError | UnsupportedError)


def _ends(target: Target, figure: float) -> tuple[float, float]:
    """The best and the worst that a figure may be, for a target."""
    if not isinstance(figure, Estimate) or figure.error <= _ROUNDING * figure:
        return figure, figure
    low, high = figure.interval()
    return (low, high) if target.upper else (high, low)


def _unproven(target: Target, figure: float) -> bool:
    """Whether a run saw no miss, but would have to be far longer to rule one out."""
    best, worst = _ends(target, figure)
    if not isinstance(figure, Estimate) or target.met(worst) or not target.met(best):
        return False
    return figure.at_most or (worst == math.inf and target.met(figure)) if target.upper else figure == figure.most


def _margin(target: Target, figure: float, rtol: float) -> float:
    """Its sign is that of the worst end. Its size is about what a full run would give, to guide the search."""
    best, worst = _ends(target, figure)
    if _unproven(target, figure):
        return target.margin(best)
    cautious, likely = target.margin(worst), target.margin(figure) + rtol
    return min(cautious, likely) if cautious <= 0 or likely > 0 else cautious


def _sharper(*figures: float) -> float:
    return min(figures, key=lambda figure: getattr(figure, "error", 0.0))


class Trials:
    """Tries each setting once. The `extra` metrics are measured but have no target."""

    def __init__(self, queue: Queue, targets: Sequence[Target], judge: Judge, extra: Sequence[Metric] = ()) -> None:
        self.queue, self.targets, self.judge, self.extra = queue, targets, judge, extra
        self.made: dict[tuple[Any, ...], Trial] = {}
        self.doubtful: set[tuple[Any, ...]] = set()  # Those that a rough run could not decide.
        self._rough = False
        # The latest, and those of the latest setting that passed by simulation, whose run may have to go on.
        self._last = self._kept = Answers(queue, judge)

    @property
    def simulated(self) -> bool:
        return any(trial.rtol for trial in self.made.values())

    @contextmanager
    def roughly(self) -> Iterator[None]:
        """In this block simulations are short. A setting that they leave in doubt is tried again if asked for later."""
        self._rough = True
        try:
            yield
        finally:
            self._rough = False

    def answers(self, setting: Mapping[str, Any]) -> Answers:
        changes = {name: value for name, value in setting.items() if name != "base_stock"}
        queue = changed(self.queue, changes) if changes else self.queue
        judge = replace(self.judge, rtol=max(self.judge.rtol, _ROUGH)) if self._rough else self.judge
        for known in (self._last, self._kept):
            if known.judge.rtol == judge.rtol and (known.queue is queue or known.queue == queue):
                return known
        self._last = Answers(queue, judge.paced(self.queue, queue))
        return self._last

    def __call__(self, setting: Mapping[str, Any]) -> Trial:
        key = tuple(setting.items())
        if key not in self.made or (key in self.doubtful and not self._rough):
            progress.report("trying settings")
            with briefly() if self._rough else nullcontext():
                trial = self.made[key] = self._try(setting)
            self.doubtful.discard(key)
            if self._rough and (trial.close or trial.unproven):
                self.doubtful.add(key)
        return self.made[key]

    def refined(self, setting: Mapping[str, Any]) -> Trial:
        """The trial with every figure within `rtol`, if that is in reach. Its verdict may change.

        The setting is decided by now, so the default tolerance is worth no more than a modest run.
        """
        if not (trial := self(setting)).rtol:
            return trial
        answers, figures = self.answers(setting), dict(trial.figures)
        for metric in dict.fromkeys([*(target.metric for target in self.targets), *self.extra]):
            if isinstance(figure := figures.get(metric.text), Estimate) and shortfall(figure, trial.rtol) > 1:
                with briefly() if trial.rtol == RTOL else nullcontext():
                    figures[metric.text] = _sharper(answers.figure(metric, setting.get("base_stock")), figure)
        self.made[tuple(setting.items())] = trial = self._verdict(replace(trial, figures=figures))
        return trial

    def _try(self, setting: Mapping[str, Any]) -> Trial:
        try:
            answers = self.answers(setting)
            answers.queue.starting_counts(max(target.metric.initial or 0 for target in self.targets))
            answers.queue.starting_counts(self.judge.initial)
        except ModelError as error:
            return Trial(setting, reason=error.message, error=error)
        try:
            trial = self._verdict(self._measured(setting, answers))
        except UnstableError as error:
            return Trial(setting, reason=Message(f"unstable: the load is {answers.queue.load:.4g}"), error=error)
        except (LimitError, UnsupportedError) as error:
            return Trial(setting, reason=error.message, error=error)
        self._kept = answers if trial.passes and trial.rtol else self._kept
        return trial

    def _beyond_runs(self, target: Target) -> bool:
        """Whether it allows so small a chance that no run could confirm it."""
        return target.chance is not None and target.chance < _RAREST * min(self.judge.rtol / RTOL, 1) ** 2

    def _measured(self, setting: Mapping[str, Any], answers: Answers) -> Trial:
        stock, figures, replayed, sources, failed = setting.get("base_stock"), dict[str, float](), {}, [], False
        for target in self.targets:
            with briefly() if failed or self._beyond_runs(target) else nullcontext():  # One sure miss is enough.
                figure, source = answers.read(target.metric, stock, target.limit)
            figures[target.metric.text] = _sharper(figure, figures.get(target.metric.text, figure))
            failed |= not target.met(_ends(target, figure)[0])
            sources.append(source)
        for target in self.targets:
            if (other := answers.replayed(target.metric)) is not None:
                replayed[target.metric.text] = other
        with briefly():  # They are refined only if the setting is chosen.
            for metric in self.extra:
                try:
                    figures[metric.text] = figures.get(metric.text) or answers.figure(metric, stock)
                except UnsupportedError:  # A stock has no fill rate under some orders.
                    if stock is None:
                        raise
        simulated = any(isinstance(figure, Estimate) for figure in figures.values())
        return Trial(setting, figures, replayed, methods=merged(sources), rtol=self.judge.rtol * simulated)

    def _verdict(self, trial: Trial) -> Trial:
        figures = {target: trial.figures[target.metric.text] for target in self.targets}
        margins = {target: _margin(target, figure, trial.rtol) for target, figure in figures.items()}
        replayed = (target for target in self.targets if target.metric.text in trial.replayed)
        second = {target: target.margin(trial.replayed[target.metric.text]) for target in replayed}
        fails = [target.text for target, margin in margins.items() if margin > 0]
        in_replay = [f"{target.text} in the replay" for target, margin in second.items() if margin > 0]
        possible = all(target.met(_ends(target, figure)[0]) for target, figure in figures.items())
        possible &= not any(margin > 0 and self._beyond_runs(target) for target, margin in margins.items())
        return replace(
            trial,
            fails=(*fails, *in_replay),
            margin=max([*margins.values(), *second.values()]),
            missed=tuple(target for target in self.targets if max(margins[target], second.get(target, 0)) > 0),
            close=bool(fails) and possible and not in_replay,
            unproven=tuple(target.text for target, figure in figures.items() if _unproven(target, figure)),
        )
