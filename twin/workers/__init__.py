"""The pool of worker processes that sweeps, studies and the live page share."""
