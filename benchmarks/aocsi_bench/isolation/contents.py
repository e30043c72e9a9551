"""What a pickle of an agent would hold: a digest of it, and its random generators."""

import hashlib
import sys
import types
import uuid
from typing import Any

import numpy as np

from aocsi_bench.isolation.digests import digest
from aocsi_bench.isolation.packing import RunPacker, users_code_by_value
from aocsi_bench.isolation.seeding import is_generator


class Contents(RunPacker):
    """Pickles an agent into a digest, without the parts that differ from process to process.

    Attributes:
        fingerprint: The digest. It changes when the agent's code or data does.
        generators: The random generators that the agent holds, in a repeatable order.
    """

    warns = False

    def __init__(self, agent: Any) -> None:
        state = hashlib.sha256()
        self.generators: list[Any] = []
        self._arrays: list[np.ndarray] = []
        self._tensor_addresses: list[int] = []
        with users_code_by_value() as modules:
            super().__init__(types.SimpleNamespace(write=state.update), modules)
            try:
                self.dump((agent, self.definitions))
            except Exception:  # then it equals nothing else
                state.update(uuid.uuid4().bytes)
        self.fingerprint = digest(state.digest())

    def shares_memory_with_torch(self) -> bool:
        """Return whether a tensor is in an array's memory. Pickling would part the two."""
        spans = [(array.ctypes.data, array.nbytes) for array in self._arrays]
        return any(0 <= at - start < size for at in self._tensor_addresses for start, size in spans)

    def persistent_id(self, thing: Any) -> Any:
        if type(thing) is str:  # or the pickle would tell which equal texts are one object
            return ascii(thing).encode()
        if isinstance(thing, set | frozenset):
            return sorted(thing, key=repr)
        if isinstance(thing, types.CodeType):  # without its file, which names a notebook's cell
            return [thing.co_code, thing.co_names, thing.co_consts]
        if is_generator(thing) and id(thing) not in self.global_generators:
            self.generators.append(thing)
            return b"generator"
        if type(thing) is np.ndarray:
            self._arrays.append(thing)
        if (torch := sys.modules.get("torch")) and isinstance(thing, torch.Tensor):
            values = thing.detach().cpu().to_dense().contiguous()
            self._tensor_addresses.append(values.data_ptr())
            return [tuple(thing.shape), values.flatten().view(torch.uint8).numpy().tobytes()]
        return [thing.py_func] if type(thing).__name__ == "CPUDispatcher" else None

    def reducer_override(self, thing: Any) -> Any:
        try:
            reduced = super().reducer_override(thing)
            if reduced is NotImplemented and not isinstance(thing, type | types.FunctionType):
                reducer = self.dispatch_table.get(type(thing))
                return reducer(thing) if reducer else thing.__reduce_ex__(4)
        except Exception:
            return str, (type(thing).__name__,)
        if isinstance(thing, type) and reduced is not NotImplemented:
            return str, (thing.__qualname__,), (thing.__bases__, reduced[2:3])  # less a random id
        return reduced
