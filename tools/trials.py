"""Runs a check of an extreme model, in this process or in a capped one, and notes its faults and refusals."""

import argparse
import math
import multiprocessing
import resource
import signal
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import bulkq as bq

WAYS_OUT = ("allow(", "tol", "simulate", "instead", "raise ", "lower ", "transient", "check ")


class Trial:
    """What one case met: `faults`, `hangs`, `refusals`, and `delays` past the `patience` before a refusal.

    `seconds` has the processor time of each question, which is what a stage is named up to its first full stop.
    """

    def __init__(self, patience=math.inf, note=lambda stage: None):
        self.faults, self.hangs, self.refusals, self.delays = [], [], [], []
        self.patience, self.note, self.seconds = patience, note, Counter()

    def expect(self, holds, fault):
        if not holds:
            self.faults.append(fault)

    def close(self, name, value, expected, relative, absolute=0.0):
        holds = value == expected or abs(value - expected) <= relative * abs(expected) + absolute
        self.expect(holds, f"{name}: {value!r} against {expected!r}")

    def attempt(self, stage, work):
        """What the work gives, or None if it is refused or fails."""
        if self.hangs:  # The next field would only hang in the same place.
            return None
        self.note(stage)
        start = time.process_time()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                return work()
        except bq.BulkqError as error:
            self.refusals.append(f"{stage}: {type(error).__name__}: {error}")
            self.expect(any(way in str(error) for way in WAYS_OUT), f"{stage} names no way out: {error}")
            if (took := time.process_time() - start) >= self.patience:
                self.delays.append(
                    f"{stage} refused after {took:.1f} s in {_place(traceback.extract_tb(error.__traceback__))}"
                )
        except Exception as error:
            found = self.hangs if isinstance(error, TimeoutError) else self.faults
            found.append(f"{stage}: {error!r} in {_place(traceback.extract_tb(error.__traceback__))}")
        finally:
            self.seconds[stage.partition(".")[0]] += time.process_time() - start
        return None


def _place(frames):
    ours = [f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames if "/bulkq/" in frame.filename]
    return " < ".join(ours[:-9:-1])


def _work(check, model, options, pipe):
    heard, deafest = time.process_time(), (0.0, "")

    def begin(stage):
        pipe.send(stage)
        signal.setitimer(signal.ITIMER_VIRTUAL, options.seconds)
        signal.setitimer(signal.ITIMER_PROF, 2 * options.seconds)  # With no handler, this ends even a deaf process.

    def expire(number, frame):
        raise TimeoutError(f"no answer in {options.seconds:g} s")

    def hear(number, frame):
        nonlocal heard, deafest
        if (gap := time.process_time() - heard) > max(deafest[0], 0.2):
            deafest = gap, _place(traceback.extract_stack(frame))
        heard = time.process_time()

    signal.signal(signal.SIGVTALRM, expire)
    signal.signal(signal.SIGALRM, hear)
    signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
    trial = Trial(options.patience, begin)
    with bq.allow(operations=options.operations):
        check(trial, model)
    signal.setitimer(signal.ITIMER_REAL, 0)
    if deafest[0] >= options.patience:
        trial.delays.append(f"Ctrl-C unheard for {deafest[0]:.1f} s in {deafest[1]}")
    trial.delays += [f"{name} took {took:.1f} s" for name, took in trial.seconds.items() if took > options.slow]
    met = {"wrong": trial.faults, "hung": trial.hangs, "late": trial.delays, "refused": trial.refusals}
    pipe.send((met, trial.seconds))


def _work_through(check, draw, seeds, options, pipe):
    resource.setrlimit(resource.RLIMIT_AS, (int(options.memory), int(options.memory)))
    for seed in seeds:
        _work(check, draw(seed), options, pipe)


def _capped(check, draw, seeds, options):
    """What each check met, and the seconds of its questions. One process keeps its kernels, until a check ends it."""
    context = multiprocessing.get_context("fork")
    while seeds:
        reader, writer = context.Pipe(False)
        worker = context.Process(target=_work_through, args=(check, draw, seeds, options, writer))
        worker.start()
        writer.close()
        stage = "the start"
        try:
            while seeds:
                if isinstance(message := reader.recv(), str):
                    stage = message
                else:
                    yield seeds[0], *message
                    seeds = seeds[1:]
        except EOFError:
            worker.join()
            kind = "hung" if worker.exitcode == -signal.SIGPROF else "wrong"
            yield seeds[0], {kind: [f"ended by {worker.exitcode} at {stage}"]}, {}
            seeds = seeds[1:]
        worker.join()


def sweep(check, draw, description):
    """The command line of a sweep: puts the model that each seed draws to the check. Fails on a fault or a hang."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=100, help="how many models")
    parser.add_argument("--seed", type=int, default=0, help="the number of the first")
    parser.add_argument("--operations", type=float, help="the limit on operations, if not the default")
    parser.add_argument("--seconds", type=float, default=120, help="processor time after which one step has hung")
    parser.add_argument("--memory", type=float, default=6e9, help="bytes of address space")
    parser.add_argument("--patience", type=float, default=1.5, help="seconds until a refusal, or Ctrl-C is heard")
    parser.add_argument("--slow", type=float, default=math.inf, help="seconds after which an answer is late")
    parser.add_argument("--verbose", action="store_true", help="show refusals too")
    options, tally, times = parser.parse_args(), Counter(), []
    for seed, met, seconds in _capped(check, draw, range(options.seed, options.seed + options.count), options):
        times += [(took, f"{name} of {seed}") for name, took in seconds.items()]
        tally[outcome := next((kind for kind, lines in met.items() if lines), "answered")] += 1
        if outcome not in ("answered", "refused") or options.verbose:
            lines = dict.fromkeys(line for lines in met.values() for line in lines)
            print(f"{seed} {outcome} in {sum(seconds.values()):.1f} s: {draw(seed)}", *lines, sep="\n    ", flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in tally.items()))
    slowest = ", ".join(f"{name} ({took:.1f} s)" for took, name in sorted(times, reverse=True)[:5])
    print(f"{len(times)} questions in {sum(took for took, _ in times):.0f} s; slowest: {slowest}")
    return bool(tally["wrong"] + tally["hung"])
