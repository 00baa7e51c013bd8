"""A discrete-event simulator for every queue. It shares no numerical code with the solvers."""

from bulkq.simulation.questions import replay, simulate

__all__ = ["replay", "simulate"]
