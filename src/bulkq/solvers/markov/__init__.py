"""The Markov engine: the moves of a queue, described once, and what follows from them."""
