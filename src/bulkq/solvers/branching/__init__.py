"""The busy period of one server with any service law, as the total progeny of a branching process."""
