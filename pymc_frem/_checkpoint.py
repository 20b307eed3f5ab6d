"""A journal of the sums that a fit's costly tasks returned.

A fit is a pure function of its input and seed. So a killed one is simply run again, and each task that the journal
holds is answered from it. docs/results.md gives the file's format.
"""

import hashlib
import json
import math
import os
import threading
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pymc_frem._errors import warn
from pymc_frem._text import FilePath, replacing

_MAGIC = b"pymc_frem checkpoint\n"
FORMAT_VERSION = 1
_TYPES = ("<f8", "<i8")
_LEAST_PAUSE = 0.5  # seconds between saves, so that many quick tasks share one
_PAUSE_AFTER_FAILURE = 30.0  # seconds before a save that failed is tried again
_PAUSE_PER_WRITE = 20  # so that writing takes at most a twentieth of the time


def fingerprint(parts: Iterable[Any]) -> str:
    """Return a short digest of arrays and other values, which is the same in every run."""
    digest = hashlib.sha256()
    for part in parts:
        content = np.ascontiguousarray(part).tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
        digest.update(len(content).to_bytes(8) + content)
    return digest.hexdigest()[:32]


class Checkpoint:
    """The journal's file, and the answers that it holds: a list of arrays for each task's key."""

    def __init__(self, path: FilePath, identity: dict[str, Any], seed: int, *, insist: bool) -> None:
        """Open or start the file for the fit described by `identity`. The file's own seed wins, unless we `insist`."""
        self.path = Path(path).expanduser()
        self.seed = seed
        self._identity = json.loads(json.dumps(identity))  # as it will read back, with lists for tuples
        self._tasks: dict[str, list[np.ndarray]] = {}
        self._due = 0.0
        self._unsaved = True
        self._failed = False  # a save has failed, and the user has been told
        self._lock = threading.RLock()  # after Ctrl-C the last save may meet a task that is still being put
        if self.path.exists():
            self._load(insist)

    @property
    def method(self) -> str:
        return self._identity["method"]

    def _refuse(self, fault: str) -> ValueError:
        return ValueError(
            f"The checkpoint {os.fspath(self.path)} {fault}. It was left as it is; delete it or name another."
        )

    def _load(self, insist: bool) -> None:
        try:
            with self.path.open("rb") as file:
                content = file.read() if file.read(len(_MAGIC)) == _MAGIC else None
        except OSError as problem:
            raise self._refuse(f"cannot be read: {problem.strerror}") from None
        if content is None:
            raise self._refuse("is damaged, or is some other file")
        checksum, _, body = content.partition(b"\n")
        if checksum != hashlib.sha256(body).hexdigest().encode():
            raise self._refuse("is damaged")
        line, _, payload = body.partition(b"\n")
        try:
            header = json.loads(line)
            at = 0
            if (version := header["format_version"]) == FORMAT_VERSION:
                for key, arrays in header["tasks"].items():
                    self._tasks[key] = []
                    for kind, shape in arrays:
                        array = np.frombuffer(payload, _TYPES[_TYPES.index(kind)], math.prod(shape), at)
                        self._tasks[key].append(array.reshape(shape))
                        at += array.nbytes
                stored, seed = dict(header["identity"]), int(header["seed"])
        except (AttributeError, KeyError, TypeError, ValueError):
            raise self._refuse("is damaged") from None
        if version != FORMAT_VERSION:
            raise self._refuse(f"has the format version {version!r}, which needs a later pymc_frem")
        if (stored.get("method"), self._identity.get("method")) == ("accelerated", "auto"):
            self._identity["method"] = "accelerated"  # the default of the release that began this fit
        different = [key for key in stored if stored[key] != self._identity.get(key)]
        if different := different + ["random_seed"] * (insist and self.seed != seed):
            raise self._refuse(f"is for a fit with other {', '.join(different)}")
        self.seed = seed
        self._unsaved = False

    def get(self, key: str) -> list[np.ndarray] | None:
        return [array.copy() for array in self._tasks[key]] if key in self._tasks else None

    def put(self, key: str, arrays: Sequence[np.ndarray]) -> None:
        """Record a task's answer, and save the file if that is due."""
        with self._lock:
            self._tasks[key] = [np.array(a, _TYPES[a.dtype.kind == "i"]) for a in arrays]
            self._unsaved = True
            if time.monotonic() >= self._due:
                self.save()

    def create(self) -> None:
        """Write the file before the work begins, and refuse one that cannot be written."""
        try:
            self._write()
        except OSError as problem:
            raise ValueError(f"The checkpoint {os.fspath(self.path)} cannot be written: {problem.strerror}.") from None

    def save(self) -> None:
        """Bring the file up to date. If that fails, as on a full disk, the fit goes on all the same."""
        with self._lock:
            try:
                self._write()
            except OSError as problem:
                self._due = time.monotonic() + _PAUSE_AFTER_FAILURE
                if not self._failed:
                    self._failed = True
                    warn(
                        f"The checkpoint {os.fspath(self.path)} cannot be written: {problem.strerror}. It keeps the "
                        "earlier work, and the fit itself is not affected.",
                        UserWarning,
                    )

    def _write(self) -> None:
        """Write the whole file anew, if anything has changed."""
        if not self._unsaved:
            return
        began = time.monotonic()
        tasks = {key: [[array.dtype.str, array.shape] for array in arrays] for key, arrays in self._tasks.items()}
        header = {"format_version": FORMAT_VERSION, "identity": self._identity, "seed": str(self.seed), "tasks": tasks}
        body = b"".join(
            [json.dumps(header).encode(), b"\n", *(a.tobytes() for arrays in self._tasks.values() for a in arrays)]
        )
        with replacing(self.path) as partial:
            partial.write_bytes(_MAGIC + hashlib.sha256(body).hexdigest().encode() + b"\n" + body)
        self._due = time.monotonic() + max(_LEAST_PAUSE, _PAUSE_PER_WRITE * (time.monotonic() - began))
        self._unsaved = False
