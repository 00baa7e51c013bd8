"""Editors and type checkers see the interface, and what they see is what runs."""

import ast
import inspect
import itertools
import math
import re
import subprocess
import sys
from pathlib import Path

import jedi
import pytest

import bulkq as bq
from bulkq.results import kinds
from bulkq.solvers.registry import FIELDS

START = "import bulkq as bq\nq = bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1))\n"
CORRECT = """
import math
from dataclasses import replace
from datetime import timedelta
from typing import assert_type

import numpy as np

from bulkq.model.laws import Law
from bulkq.numerics.arrays import Floats
from bulkq.results.durations import Duration

tick, sizes, times = timedelta(seconds=1), {1: 3, 4: 1}, np.linspace(0, 5, 3)
day = bq.Schedule({0: 0.1, 2 * tick: 0.5}, period=5 * tick)
rule = bq.Batching(max=math.inf, min=None, timeout=tick, timer="free")
busy = bq.Queue(bq.Poisson(day, sizes), bq.Erlang(2, tick), servers=math.inf, batching=rule)
changed = replace(q, buffer=1e3, servers=np.int64(2), service=bq.BySize({1: tick, 2: bq.Empirical(times)}))
bq.MarkovArrivals(-np.eye(1), {2: [[1]]})
bq.first_passage(q, sizes, 0)

assert_type((rule.max, rule.min, rule.timeout, changed.buffer), tuple[int, int, float | None, int | None])
assert_type((q.law(), bq.Exponential(mean=tick).rate, bq.Deterministic(tick).value), tuple[Law, float, float])
assert_type(bq.steady(q).sojourn, Duration)
assert_type(bq.steady(q).sojourn.ppf(0.99), float)
assert_type(bq.steady(q).wait.cdf([tick, 2]), Floats)
assert_type(bq.steady(q).number.pmf(range(3)), Floats)
assert_type(bq.transient(q, tick).number.mean(), float)
assert_type(bq.transient(q, times).number.mean(), Floats)
assert_type(bq.transient(q, times)[1].loss, float)
assert_type(bq.transient(q, times).wait[1].pdf(np.float32(1)), float)
assert_type([one.n for one in bq.at_arrival(q, [1, 2])], list[int])

run, runs = bq.simulate(q, 500, seed=1), bq.simulate(q, times=[1, 2], replications=20, seed=1)
assert_type((run.sojourn.interval("p99"), run.loss.interval()), tuple[tuple[float, float], tuple[float, float]])
assert_type((runs.wait.interval("mean"), runs[0].number.pmf(0)), tuple[tuple[Floats, Floats], float])
assert_type((run.seed, run.warmup, runs.replications, runs.warnings), tuple[int, int, int, tuple[str, ...]])
"""
FAULTS = {
    "bq.stedy(q)": "attr-defined",
    "bq.steady(q, metod='markov')": "call-overload",
    "bq.steady(q).sojurn": "attr-defined",
    "bq.steady(q).sojourn.ppff(0.99)": "attr-defined",
    "bq.steady(q).sojourn.pmf(1)": "attr-defined",
    "bq.transient(q, 1).sojourn": "attr-defined",
    "runs.sojourn": "attr-defined",
    "bq.transient(q, '1h')": "arg-type",
    "bq.Queue(bq.Poisson(1), bq.Deterministic(1), bufer=3)": "call-arg",
    "bq.Queue(bq.Poisson(1), 0.5)": "arg-type",
    "bq.Poisson(tick)": "arg-type",
    "bq.Batching(4, timer='olde')": "arg-type",
    "replace(q, sevrers=2)": "call-arg",
}
# Checking these packages would take most of the time, and the script does not use them.
SETTINGS = """
[mypy]
strict = True
follow_imports = silent
[mypy-polars.*,matplotlib.*,numba.*,scipy.*,distributed.*,fastexcel.*,rich.*,typer.*]
follow_imports = skip
follow_imports_for_stubs = True
"""


def test_mypy_flags_each_fault_and_nothing_else(tmp_path):
    lines = [*(START + CORRECT).splitlines(), *FAULTS]
    (tmp_path / "script.py").write_text("\n".join(lines))
    (tmp_path / "mypy.ini").write_text(SETTINGS)
    done = subprocess.run([sys.executable, "-m", "mypy", "script.py"], cwd=tmp_path, capture_output=True, text=True)
    errors = re.findall(r"(?m)^script.py:(\d+): error: .*\[([\w-]+)\]$", done.stdout)
    assert {lines[int(line) - 1]: code for line, code in errors} == FAULTS, done.stdout + done.stderr


def test_the_correct_script_runs():
    exec(START + CORRECT, {})


@pytest.fixture
def complete(tmp_path, monkeypatch):
    monkeypatch.setattr(jedi.settings, "cache_directory", str(tmp_path))
    project = jedi.Project(tmp_path, added_sys_path=[str(Path(bq.__file__).parents[1])])

    def complete(text):
        script = jedi.Script(START + text, project=project, environment=jedi.InterpreterEnvironment())
        return {each.name for each in script.complete() if not each.name.startswith("_") and each.type != "module"}

    return complete


def test_jedi_completes_the_interface(complete):
    assert complete("bq.") == set(bq.__all__)
    assert complete("bq.steady(q).") >= set(FIELDS["steady"])
    shared = {"cdf", "sf", "ppf", "isf", "mean", "median", "var", "std", "moment", "plot", "to_frame"}
    shared |= {"method", "error", "error_kind", "mass", "discrete"}
    assert complete("bq.steady(q).sojourn.") == shared | {"pdf", "scale", "longest"}
    assert complete("bq.steady(q).number.") >= shared | {"pmf"}
    assert complete("bq.simulate(q).") >= {*FIELDS["steady"], "seed", "customers", "warnings"}
    assert complete("bq.simulate(q).sojourn.") == shared | {"interval", "pdf"}


def test_importing_the_package_loads_none_of_it():
    script = "import sys, bulkq; sys.exit(' '.join(m for m in sys.modules if m.startswith(('bulkq.', 'numpy'))) or 0)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr == ""


def documented(kind):
    """The fields that a class of result declares, each with a docstring on the next line."""
    names = set()
    for base in kind.__mro__:
        if base.__module__ == kinds.__name__:
            body = ast.parse(inspect.getsource(base)).body[0].body
            pairs = itertools.pairwise(body)
            names |= {a.target.id for a, b in pairs if isinstance(a, ast.AnnAssign) and isinstance(b, ast.Expr)}
    return names - {"times", "n"}


@pytest.mark.parametrize(
    "queue",
    [
        bq.Queue(bq.Poisson(0.2, 2), bq.Exponential(mean=1)),
        bq.Queue(bq.Poisson(0.5), bq.Deterministic(1), batching=bq.Batching(2)),
        bq.Queue(bq.Poisson(0.5), bq.Deterministic(1), servers=math.inf),
        bq.Queue(bq.Bernoulli(0.2), bq.Deterministic(2)),
    ],
)
def test_the_declared_fields_are_the_real_ones(queue):
    results = [bq.steady(queue)]
    if queue.law().phase_type:
        results += [
            bq.busy_period(queue),
            *(ask(queue, at) for ask in (bq.transient, bq.at_arrival) for at in (1, [1])),
        ]
    for result in results:
        assert documented(type(result)) == set(FIELDS[result.question])
        one = result[0] if isinstance(result, kinds.TransientSeries | kinds.AtArrivalSeries) else result
        for name in one.fields:
            counted = name in ("number", "waiting", "served_batch", "at_service_start", "batches", "customers")
            timed = name in ("wait", "batch_wait", "sojourn", "duration")
            assert isinstance(getattr(one, name), kinds.Count if counted else kinds.Duration if timed else float)
