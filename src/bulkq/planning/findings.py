"""What a search has to say beside its answer: its doubts, or why it found nothing."""

from collections.abc import Mapping, Sequence
from typing import Any

from bulkq.errors import BulkqError, LimitError, Message, Remedy, TargetError, UnsupportedError
from bulkq.planning.batch_search import MAX, TIMEOUT
from bulkq.planning.clearing import DRAINED
from bulkq.planning.metrics import parse_metric
from bulkq.planning.trials import Trial, Trials
from bulkq.results.tabular import with_interval
from bulkq.simulation.intervals import Estimate


def described(setting: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in setting.items())


def quoted(trial: Trial, name: str) -> str:
    figure = trial.figures[name]
    text = with_interval(figure) if isinstance(figure, Estimate) else f"{figure:.4g}"
    replayed = f" ({trial.replayed[name]:.4g} in the replay)" if name in trial.replayed else ""
    return f"{name} {'' if text.startswith('<') else '= '}{text}{replayed}"


def _loose(trial: Trial, name: str) -> bool:
    figure = trial.figures[name]
    if not isinstance(figure, Estimate) or figure.at_most:
        return False
    metric = parse_metric(name)
    counted = metric.statistic == "ppf" and not metric.timed  # A percentile of a count is good to one.
    return figure.error > max(trial.rtol * figure, counted)


def _longer_run(trials: Trials) -> Remedy:
    return Remedy.SMALLER_RTOL if trials.judge.customers is None else Remedy.MORE_CUSTOMERS


def notes_on(chosen: Trial, neighbours: Sequence[Trial], trials: Trials) -> list[str]:
    notes: list[str] = []
    batching = MAX in chosen.setting or TIMEOUT in chosen.setting
    if not neighbours and not batching:
        notes.append("This is the end of the range searched, so no cheaper setting was tried")
    if unsolved := [trial for trial in (trials.made.values() if batching else neighbours) if trial.unsolved]:
        opening = f"A cheaper setting may do: {described(unsolved[0].setting)} is unsolved, as "
        notes.append(Message(unsolved[0].reason or "").after(opening))
    if any(target.metric.drained for target in trials.targets):
        notes.append(DRAINED)
    backlog = trials.judge.initial or any(target.metric.initial for target in trials.targets)
    if backlog and chosen.setting.get("replicas", trials.queue.replicas) + ("replicas" in chosen.setting) > 1:
        notes.append("Each replica starts with the whole backlog given, so more replicas do not share it out")
    if chosen.unproven:
        beyond = f"{' and '.join(chosen.unproven)} is beyond what simulation can show"
        known = f"The setting {described(chosen.setting)} is only the cheapest tried at which the run saw no miss"
        cause = f"The target {beyond}. {known}, so the setting that meets it may be costlier"
        notes.append(Message(cause, "" if trials.judge.customers is None else Remedy.MORE_CUSTOMERS))
    elif any(trial.rtol for trial in (chosen, *neighbours)):
        notes.append("A simulated setting passes only if the whole 95% interval of each figure meets its target")
        if close := next((trial for trial in neighbours if trial.close), None):
            cause = f"A cheaper setting may do: {described(close.setting)} is {close.shortcoming}"
            notes.append(Message(cause, _longer_run(trials)))
    if trials.judge.customers is None and (loose := [name for name in chosen.figures if _loose(chosen, name)]):
        notes.append(f"The interval of {' and '.join(loose)} is wider than rtol, which would take a long run")
    patient = trials.queue.patience is None and "patience.mean" not in chosen.setting
    if patient and any(target.metric.name == "abandonment" for target in trials.targets):
        notes.append("The queue has no patience, so nobody abandons it")
    return notes


def failure(names: Sequence[str], trials: Trials) -> BulkqError:
    """The error of a search in which nothing passed."""
    made = list(trials.made.values())
    nearest = min(made, key=lambda trial: (not trial.close, trial.margin, not trial.figures))
    unsolved = [trial for trial in made if trial.unsolved]
    if unsolved and (not nearest.figures or made[-1].unsolved):
        kind = LimitError if isinstance(unsolved[0].error, LimitError) else UnsupportedError
        return kind(Message(unsolved[0].reason or "").after(f"{described(unsolved[0].setting)} cannot be judged: "))
    verb = "can be shown to meet" if nearest.close else "meets"
    verdict = f"no {' and '.join(names)} {verb} {' and '.join(target.text for target in trials.targets)}"
    if not nearest.figures:
        return TargetError(Message(made[-1].reason or "").after(f"{verdict}: at {described(made[-1].setting)}, "))
    figures = ", ".join(quoted(nearest, target.metric.text) for target in nearest.missed)
    cause = f"{verdict}. The nearest is {described(nearest.setting)}, with {figures}"
    cause += ", by simulation" if nearest.rtol else ""
    longer = _longer_run(trials) if nearest.close else ""
    return TargetError(cause, longer, "relax the target", "change another setting")
