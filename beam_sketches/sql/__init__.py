"""The SQL functions, apart from the engine that runs them. It imports no engine."""
