"""The board's drivers. Each has a facade that firmware calls, and a model that tracks every captured block."""
