"""An agent spec: the agent's name in tables, and how each run loads it."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from aocsi_agents import Agent
from aocsi_bench.agent_specs.adapters import as_agent
from aocsi_bench.agent_specs.objects import CopyInCaller
from aocsi_bench.isolation.contents import Contents
from aocsi_bench.isolation.digests import OUR_DIGEST, Provenance, content_digest, digest
from aocsi_bench.isolation.seeding import reseed, seed_numba, seeded_globals
from aocsi_bench.isolation.sources import Sources
from aocsi_bench.processes.calling import ProcessDied, call_in_new_process

# Built-in agents share a pool of workers. A user's code gets a new process, or else the caller's.
Place = Literal["pool", "new process", "caller"]

# A run uses what its process's threads share: the global generators, and environment variables.
ONE_RUN_AT_A_TIME = threading.RLock()
LOADING = threading.local()  # `agent` is the name of the agent that this thread is loading


@dataclass(repr=False)
class AgentSpec:
    """The name of an agent in a sweep, and how each run loads it.

    Attributes:
        name: Its name in tables.
        given: How the user specified it.
        fingerprint: A digest that changes when its code or options do.
        load: Returns a function, class or instance that the run may change.
        place: Where its runs take place.
        options: The keyword arguments for what `load` returns.
        sources: The text of the agent file, and of the user's modules that it imports.
        argv: What it sees as `sys.argv`.
        trains_itself: Whether it gets a trial, so that all environments of its run are counted.
        by_seed: If it is several trained models, the one that plays each seed.
    """

    name: str
    given: str
    fingerprint: str
    load: Callable[[], Any]
    place: Place = "pool"
    options: dict[str, Any] = field(default_factory=dict)
    sources: Sources = field(default_factory=Sources)
    argv: list[str] = field(default_factory=lambda: [""])
    trains_itself: bool = False
    by_seed: dict[int, "AgentSpec"] = field(default_factory=dict)

    @property
    def is_users(self) -> bool:
        """Whether it is the user's code or file, and not a built-in agent."""
        return self.place != "pool"

    @contextmanager
    def loaded(self) -> Iterator[Any]:
        """Yield what `load` returns, with the agent's own imports and command line in force.

        Those, and the working folder, are put back afterwards.
        """
        argv, sys.argv = sys.argv, list(self.argv)
        try:
            with self.sources.importing(), chdir(os.getcwd()):
                LOADING.agent = self.name
                agent = self.load()
                LOADING.agent = None
                yield agent
        finally:
            sys.argv, LOADING.agent = argv, None

    @contextmanager
    def for_run(self, seed: int, provenance: Provenance) -> Iterator[Agent]:
        """Yield the seeded agent for one run, and add the source that played it to `provenance`."""
        provenance["aocsi-gym"] = OUR_DIGEST
        if not self.is_users:
            with seeded_globals(seed):
                yield self.load()
            return
        if self.by_seed and seed not in self.by_seed:
            raise ValueError(
                f"there is no model for seed {seed}, only for {list(self.by_seed)}; each seed "
                "needs its own, so ask for those seeds or give more models"
            )
        chosen = self.by_seed.get(seed, self)
        # Twice, since importing may draw from the global generators, or seed them.
        with seeded_globals(seed), chosen.loaded() as loaded, seeded_globals(seed):
            seed_numba(seed)
            agent = as_agent(loaded, chosen.options)
            if not isinstance(chosen.load, CopyInCaller):
                reseed(Contents(agent).generators, seed)
            else:  # other generators are the caller's own, such as that of Optuna's sampler
                reseed(chosen.load.copied_generators, seed)
            yield agent
        provenance["agent"] = self.fingerprint
        for name, (_, text) in chosen.sources.held.items():
            provenance[f"module {name}"] = content_digest(text)

    def has_source_of(self, provenance: Provenance) -> bool:
        """Return whether a stored run was played by the source that would play it now."""
        now: dict[str, str | None] = {"aocsi-gym": OUR_DIGEST}
        now |= {"agent": self.fingerprint} if self.is_users else {}
        for key in provenance:
            kind, _, name = key.partition(" ")
            if kind == "module":
                now[key] = self.sources.digest_of(name)
            elif kind == "file" and os.path.isfile(name):
                now[key] = content_digest(Path(name).read_bytes())
        return provenance == now


def one_for_each_seed(name: str, given: str, by_seed: dict[int, AgentSpec]) -> AgentSpec:
    """Return one spec for several trained models, each of which plays one seed."""
    fingerprint = digest([(seed, one.fingerprint) for seed, one in by_seed.items()])
    specs = by_seed.values()
    place: Place = "caller" if any(one.place == "caller" for one in specs) else "new process"
    trains_itself = any(one.trains_itself for one in specs)
    return AgentSpec(
        name, given, fingerprint, Agent, place, trains_itself=trains_itself, by_seed=by_seed
    )


def check_loading(check: Callable[[], Any], given: str, place: Place) -> Any:
    """Return `check()`, which loads the user's file `given`, called where its runs will be."""
    try:
        if place == "new process":
            return call_in_new_process(check)
    except ProcessDied as error:
        raise ValueError(f"cannot load {given}: {error}") from None
    with ONE_RUN_AT_A_TIME, seeded_globals(0):  # loading may draw from them, or seed them
        return check()
