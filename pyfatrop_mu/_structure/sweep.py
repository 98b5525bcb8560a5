"""Walks along the incidence graph from a set of initial states, one stage at a time."""

from __future__ import annotations

from collections import Counter

from pyfatrop_mu._structure.graph import Graph

_DEAD_END_DEPTH = 3


class Sweep:
    """A stage takes every link of its states, and then whatever else narrows the cut after it."""

    def __init__(self, graph: Graph, start: list[int], far_end: set[int]) -> None:
        self._graph, self._far_end = graph, far_end
        self.home: dict[int, int] = dict.fromkeys(start, 0)
        self.link_stage: dict[int, int] = {}
        self._stage = self._explicit_states = 0
        states = start
        while states:
            states = self._take_stage(states)
            self._stage += 1

    def _open_links(self, variable: int) -> list[int]:
        return [link for link in self._graph.links[variable] if link not in self.link_stage]

    def _take(self, links: list[int]) -> list[int]:
        """Puts the links in this stage. Returns each appearance of a variable that is new."""
        members, home = self._graph.members, self.home
        self.link_stage.update(dict.fromkeys(links, self._stage))
        appearances = [v for link in links for v in members[link] if v not in home]
        home.update(dict.fromkeys(appearances, self._stage))
        return appearances

    def _take_stage(self, states: list[int]) -> list[int]:
        """Returns the next stage's states."""
        links = list(dict.fromkeys(link for v in states for link in self._open_links(v)))
        uses = Counter(self._take(links))
        next_states = self._choose_next_states(links, uses)
        controls = [v for v in uses if v not in next_states]
        self._absorb_dead_ends(controls, next_states)
        next_states |= self._pull_back_dynamics(controls, next_states)
        self.home.update(dict.fromkeys(next_states, self._stage + 1))
        return [*sorted(next_states), *(v for v in controls if self._open_links(v))]

    def _choose_next_states(self, links: list[int], uses: Counter[int]) -> set[int]:
        """For each equality, a new variable that it alone gives explicitly."""
        graph, home = self._graph, self.home
        options = [
            {v: a for v, a in graph.solvable_for.get(link, {}).items() if uses[v] == 1}
            for link in links
        ]
        candidates = {v for option in options for v in option}
        chosen = set()
        for option in options:
            ranked = []
            for variable, coefficient in option.items():
                later = [v for link in self._open_links(variable) for v in graph.members[link]]
                if not any(v in home and v not in candidates for v in later):
                    ranked.append((sum(v not in home for v in later), abs(coefficient), variable))
            if ranked:
                chosen.add(max(ranked)[2])
        # One that leads nowhere is a control, unless it ends a run of states.
        lasting = {variable for variable in chosen if self._open_links(variable)}
        before, self._explicit_states = self._explicit_states, len(lasting)
        return lasting if len(lasting) >= before else chosen

    def _absorb_dead_ends(self, controls: list[int], next_states: set[int]) -> None:
        """Takes groups of links that hang off this stage and lead no further."""
        leads_on: set[int] = set()
        if self._is_last_interval(controls):
            leads_on.update(self._definitions(controls, next_states))
        for variable in controls:
            for link in self._open_links(variable):
                if link not in leads_on and link not in self.link_stage:
                    group, is_dead_end = self._explore(link, next_states, leads_on)
                    if is_dead_end:
                        self._take(list(group))
                    else:
                        leads_on |= group

    def _is_last_interval(self, controls: list[int]) -> bool:
        """There the final states lead no further either, but they are states all the same."""
        members = self._graph.members
        near = {v for u in controls for link in self._open_links(u) for v in members[link]}
        return all(len(self._open_links(v)) <= 1 for v in near if v not in self.home)

    def _explore(
        self, link: int, next_states: set[int], leads_on: set[int]
    ) -> tuple[set[int], bool]:
        graph, group, layer = self._graph, {link}, {link}
        for _ in range(_DEAD_END_DEPTH):
            variables = {v for member in layer for v in graph.members[member]}
            unknown = {v for v in variables if v not in self.home}
            if variables & next_states or unknown & self._far_end:
                break
            layer = {near for v in unknown for near in graph.links[v]} - group
            if not layer:
                return group, True
            group |= layer
            if layer & leads_on:
                break
        return group, False

    def _definitions(self, controls: list[int], next_states: set[int]) -> dict[int, int]:
        """The open rows of the form y = f(controls), each with its y."""
        graph, home = self._graph, self.home
        defines: dict[int, int] = {}
        for link in {link for v in controls for link in self._open_links(v)}:
            members = graph.members[link]
            unknown = [v for v in members if v not in home]
            if len(unknown) == 1 and next_states.isdisjoint(members):
                if unknown[0] in graph.solvable_for.get(link, ()):
                    defines[link] = unknown[0]
        return defines

    def _pull_back_dynamics(self, controls: list[int], next_states: set[int]) -> set[int]:
        """Takes rows y = f(controls), where that spares carrying one of the controls."""
        graph, defines = self._graph, self._definitions(controls, next_states)
        spared = {v for v in controls if all(link in defines for link in self._open_links(v))}
        pulled = {
            y: link for link, y in defines.items() if not spared.isdisjoint(graph.members[link])
        }
        self._take(list(pulled.values()))
        return set(pulled)
