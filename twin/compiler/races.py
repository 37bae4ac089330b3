"""Finds data races: state that two execution contexts access without a common guard.

Code between two awaits is atomic in the twin, but can be pre-empted anywhere on the board.
"""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from twin.compiler.errors import SourceLocation
from twin.compiler.nodes import Access, Function, Static


class Race(NamedTuple):
    state: str
    writer: str
    write_location: SourceLocation
    accessor: str
    access_location: SourceLocation


def find_races(contexts: Mapping[str, Function], implicit_guards: Mapping[str, frozenset[int]]) -> list[Race]:
    """Return the first race on each static that has any.

    `implicit_guards` has the guards that each context always holds, such as an interrupt's critical section.
    """
    accesses_by_static: dict[Static, list[tuple[str, Access]]] = defaultdict(list)
    for name, function in contexts.items():
        for access in function.accesses:
            if not access.static.is_shared:
                guards = access.guards | implicit_guards.get(name, frozenset())
                accesses_by_static[access.static].append((name, access._replace(guards=guards)))
    conflicts = []
    for static, accesses in accesses_by_static.items():
        for (writer, write), (accessor, access) in itertools.permutations(accesses, 2):
            if write.is_write and writer != accessor and not write.guards & access.guards:
                conflicts.append(Race(static.name, writer, write.location, accessor, access.location))
                break
    return conflicts
