"""The questions that can be put to a queue, and the choice between an exact method and simulation."""
