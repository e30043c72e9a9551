"""An agent under its name in the tables, from which each run gets a copy of its own."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from aocsi_agents import Agent
from aocsi_bench.entrants.adapters import as_agent
from aocsi_bench.isolation.digests import digest
from aocsi_bench.isolation.generators import seed_numba, seeded_globals
from aocsi_bench.isolation.handover import Handover, unpacked
from aocsi_bench.isolation.provenance import OUR_DIGEST, UNKNOWN, Provenance, recording, still_holds
from aocsi_bench.isolation.sources import OURS, Sources, file_of, loaded_users_modules


@dataclass(repr=False)
class Entrant:
    """An agent that is built from text or bytes, with the user's modules imported afresh.

    Attributes:
        given: How it was specified.
        fingerprint: Changes when its own code or options do.
        build: Makes a new `Agent` that has not been started.
        rests_on: The part of a run's provenance that is known before the run.
    """

    name: str
    given: str
    fingerprint: str
    build: Callable[[], Agent]
    sources: Sources = field(default_factory=Sources)
    rests_on: Provenance = field(default_factory=lambda: {"aocsi-gym": OUR_DIGEST})

    @contextmanager
    def entered(self, seed: int, provenance: Provenance) -> Iterator[Agent]:
        """The agent for one run, which leaves no trace. `provenance` gets what it rested on."""
        provenance |= self.rests_on | {"aocsi-gym": OUR_DIGEST}
        with seeded_globals(seed), self._agent(seed, provenance) as agent:
            yield agent

    def is_unchanged(self, provenance: Provenance | None) -> bool:
        """Whether a run with this provenance would surely be the same if it were run now."""
        return provenance is not None and still_holds(provenance, self.sources, self.rests_on)

    @contextmanager
    def _agent(self, seed: int, provenance: Provenance) -> Iterator[Agent]:
        seed_numba(seed)
        with self.sources.importing(afresh=True), recording(self.sources, provenance):
            yield self.build()


class BuiltIn(Entrant):
    """One of ours, which rests on our source alone."""

    @contextmanager
    def _agent(self, seed: int, provenance: Provenance) -> Iterator[Agent]:
        yield self.build()


class PerSeed(Entrant):
    """Several finished models, each of which plays one seed."""

    def __init__(self, name: str, given: str, by_seed: dict[int, Entrant]) -> None:
        self.name, self.given, self._by_seed = name, given, by_seed
        self.fingerprint = digest([(seed, one.fingerprint) for seed, one in by_seed.items()])

    def entered(self, seed: int, provenance: Provenance) -> Any:
        if seed not in self._by_seed:
            raise ValueError(
                f"there is no model for seed {seed}, only for {list(self._by_seed)}; each seed "
                "needs its own, so ask for those seeds or give more models"
            )
        return self._by_seed[seed].entered(seed, provenance)

    def is_unchanged(self, provenance: Provenance | None) -> bool:
        return any(one.is_unchanged(provenance) for one in self._by_seed.values())


class ObjectEntrant(Entrant):
    """A function, class or instance, in the state in which it was handed over."""

    def __init__(self, name: str, given: str, thing: Any) -> None:
        self.name, self.given, self.sources = name, given, Sources()
        self._handover: Handover | bytes = (handover := Handover(thing))
        self.fingerprint = handover.fingerprint
        self.rests_on = {"aocsi-gym": OUR_DIGEST, "state": handover.fingerprint}
        for module in loaded_users_modules():
            if file_of(module).endswith(".py"):
                self.sources.hold(module, file_of(module))
        for module in {"__main__", *loaded_users_modules(), getattr(thing, "__module__", "")}:
            if file_of(module) and module.partition(".")[0] not in OURS:
                self.rests_on[f"module {module}"] = self.sources.digest_of(module)
        if handover.shared:
            self.rests_on["state"] = UNKNOWN
            warnings.warn(
                f"agent {name!r} uses objects that cannot be copied "
                f"({', '.join(sorted(handover.shared))}), so all its runs share them. If they "
                "change as it runs, create them in its start method",
                stacklevel=5,
            )

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self._handover, Handover):
            return vars(self) | {"_handover": self._handover.packed()}
        return vars(self)

    @contextmanager
    def _agent(self, seed: int, provenance: Provenance) -> Iterator[Agent]:
        own = self._handover
        with self.sources.importing(afresh=isinstance(own, bytes)):
            handover = Handover(unpacked(own)) if isinstance(own, bytes) else own
            with (
                seeded_globals(seed),  # again: importing may have drawn from them
                recording(self.sources, provenance),
                handover.copied() as thing,
            ):
                seed_numba(seed)
                yield as_agent(thing, {})
