"""Runs a check of an extreme model, in this process or in a capped one, and notes its faults and refusals."""

import math
import multiprocessing
import resource
import signal
import time
import traceback
import warnings
from pathlib import Path

import bulkq as bq

WAYS_OUT = ("allow(", "tol", "simulate", "instead", "raise ", "lower ", "transient")


class Trial:
    """What one case met: `faults`, and `refusals` that were in order. Times are judged only with a `patience`."""

    def __init__(self, patience=math.inf, note=lambda stage: None):
        self.faults, self.refusals, self.patience, self.note = [], [], patience, note

    def expect(self, holds, fault):
        if not holds:
            self.faults.append(fault)

    def close(self, name, value, expected, relative, absolute=0.0):
        holds = value == expected or abs(value - expected) <= relative * abs(expected) + absolute
        self.expect(holds, f"{name}: {value!r} against {expected!r}")

    def attempt(self, stage, work):
        """What the work gives, or None if it is refused or fails."""
        self.note(stage)
        start = time.process_time()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                return work()
        except bq.BulkqError as error:
            self.refusals.append(f"{stage}: {type(error).__name__}: {error}")
            self.expect(any(way in str(error) for way in WAYS_OUT), f"{stage} names no way out: {error}")
            self.expect((took := time.process_time() - start) < self.patience, f"{stage} refused after {took:.1f} s")
        except Exception as error:
            self.faults.append(f"{stage}: {error!r} in {_place(traceback.extract_tb(error.__traceback__))}")
        return None


def _place(frames):
    ours = [f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames if "/bulkq/" in frame.filename]
    return " < ".join(ours[:-4:-1])


def _work(check, model, options, pipe):
    resource.setrlimit(resource.RLIMIT_AS, (int(options.memory), int(options.memory)))
    trial, heard, deafest = Trial(options.patience, pipe.send), time.process_time(), (0.0, "")

    def hear(number, frame):
        nonlocal heard, deafest
        if (gap := time.process_time() - heard) > max(deafest[0], 0.2):
            deafest = gap, _place(traceback.extract_stack(frame))
        heard = time.process_time()

    signal.signal(signal.SIGALRM, hear)
    signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
    signal.setitimer(signal.ITIMER_PROF, options.seconds)  # With no handler, this ends the process.
    check(trial, model)
    signal.setitimer(signal.ITIMER_REAL, 0)
    trial.expect(deafest[0] < options.patience, f"Ctrl-C unheard for {deafest[0]:.1f} s in {deafest[1]}")
    pipe.send((trial.faults, trial.refusals))


def capped(check, model, options):
    """The faults and refusals of one check, from a process of its own."""
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(False)
    worker = context.Process(target=_work, args=(check, model, options, writer))
    worker.start()
    writer.close()
    stage = "the start"
    try:
        while isinstance(message := reader.recv(), str):
            stage = message
    except EOFError:
        worker.join()
        ending = "out of time" if worker.exitcode == -signal.SIGPROF else f"died with status {worker.exitcode}"
        message = [f"{ending} at {stage}"], []
    worker.join()
    return message
