"""The live page of `twin serve`, which has controls for a scenario's keys and reruns it after every change.

`server` authenticates the page, `session` handles its requests, `design` and `controls` define the editable keys, and
`pool` runs each design in a `worker` process, which returns a `view`.
"""
