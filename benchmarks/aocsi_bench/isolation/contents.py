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
        torch_modules: The torch modules that it holds, with their submodules.
    """

    warns = False

    def __init__(self, agent: Any) -> None:
        state = hashlib.sha256()
        self.generators: list[Any] = []
        self.torch_modules: list[Any] = []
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
        """Return whether a tensor is in an array's memory. Pickling would separate them."""
        spans = [(array.ctypes.data, array.nbytes) for array in self._arrays]
        return any(0 <= at - start < size for at in self._tensor_addresses for start, size in spans)

    def persistent_id(self, obj: Any) -> Any:
        """Return a repeatable stand-in for `obj`, or None, and collect generators and arrays."""
        if type(obj) is str:  # or the pickle would tell which equal strings are one object
            return ascii(obj).encode()
        if isinstance(obj, set | frozenset):
            return sorted(obj, key=repr)
        if isinstance(obj, types.CodeType):  # without its file, which names a notebook's cell
            return [obj.co_code, obj.co_names, obj.co_consts]
        if is_generator(obj) and id(obj) not in self.global_generators:
            self.generators.append(obj)
            return b"generator"
        if type(obj) is np.ndarray:
            self._arrays.append(obj)
        if (torch := sys.modules.get("torch")) and isinstance(obj, torch.nn.Module):
            self.torch_modules += obj.modules()
        if torch and isinstance(obj, torch.Tensor):
            values = obj.detach().cpu().to_dense().contiguous()
            self._tensor_addresses.append(values.data_ptr())
            return [tuple(obj.shape), values.flatten().view(torch.uint8).numpy().tobytes()]
        return [obj.py_func] if type(obj).__name__ == "CPUDispatcher" else None

    def reducer_override(self, obj: Any) -> Any:
        """Reduce `obj` for the digest. What cannot be pickled counts by the name of its type."""
        try:
            reduced = super().reducer_override(obj)
            if reduced is NotImplemented and not isinstance(obj, type | types.FunctionType):
                reducer = self.dispatch_table.get(type(obj))
                return reducer(obj) if reducer else obj.__reduce_ex__(4)
        except Exception:
            return str, (type(obj).__name__,)
        if isinstance(obj, type) and reduced is not NotImplemented:
            for members, _ in reduced[2:3]:  # Python 3.13 keeps a class's line among its members
                members.pop("__firstlineno__", None)
            return str, (obj.__qualname__,), (obj.__bases__, reduced[2:3])  # without a random id
        return reduced
