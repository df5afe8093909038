"""What `query`, `diff` and `plot` are made of: reading queries, and answering them."""
