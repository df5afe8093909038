"""A sketch kept in state, which answers a stream of queries."""
