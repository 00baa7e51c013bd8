"""A discrete-event simulator for every queue. It shares no numerical code with the solvers."""
