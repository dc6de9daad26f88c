"""A lazy result as pieces on the client's disk: the finished work that a `save` resumes from.

A piece holds every variable's blocks for one chunk, so its simulation runs once. It appears
atomically and carries checksums. A NetCDF file could not serve: a kill can damage all of it.
"""

import json
import shutil
import uuid
import zipfile
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import get_scheduler, tokenize
from dask.blockwise import optimize_blockwise
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.task_spec import Task, TaskRef
from dask.typing import Key
from tqdm import tqdm

from .. import errors
from ..execution.computing import counting_tasks, current_client, progress_bar, watch
from ..execution.local import follow_local_computations
from ..version import __version__
from .files import write_atomically

if TYPE_CHECKING:
    from distributed import Client

_PieceKey: TypeAlias = tuple[str, int]
_Batch: TypeAlias = tuple[dict[Key, Task], list[_PieceKey]]
#: dask is slow to plan a large graph, so pieces are taken in batches of about so many tasks
#: (empirical).
_TASKS_AT_ONCE = 10_000
#: The fewest pieces in a batch (empirical).
_FEWEST_PIECES = 16
_MANIFEST = "manifest.json"
_WARNINGS = "warnings.json"


@dataclass(frozen=True)
class Pieces:
    """A Dataset's lazy variables, cut along the dimensions that they all have."""

    ds: xr.Dataset
    folder: Path
    names: tuple[Hashable, ...]
    dims: tuple[Hashable, ...]

    @staticmethod
    def of(ds: xr.Dataset, folder: Path) -> "Pieces":
        ds = ds.unify_chunks()
        names = tuple(
            name for name, x in ds.data_vars.items() if x.chunks is not None and x.dtype != object
        )
        # A variable of text, such as the method that was chosen, comes before the others.
        numeric = [ds[name].dims for name in names if ds[name].dtype.kind != "U"] or [()]
        dims = [dim for dim in numeric[0] if all(dim in each for each in numeric)]
        return Pieces(ds, folder, names, tuple(dims))

    def open_folder(self, resume: bool) -> None:
        """Make the folder, keeping what it holds only if that belongs to this very result."""
        arrays = [self.ds[name].data.name for name in self.names]
        manifest = {"version": __version__, "result": tokenize(repr(self.names), arrays)}
        path = self.folder / _MANIFEST
        if path.exists() and not resume:
            shutil.rmtree(self.folder)
        if not path.exists():
            self.folder.mkdir(exist_ok=True)
            if any(item.suffix != ".tmp" for item in self.folder.iterdir()):
                raise ValueError(f"{self.folder} is in the way, and is not from save; move it.")
            write_atomically(path, lambda scratch: scratch.write_text(json.dumps(manifest)))
        try:
            stored = json.loads(path.read_text())
        except ValueError:
            stored = {}
        if stored != manifest:
            version = stored.get("version", __version__)
            origin = "different arguments" if version == __version__ else f"version {version}"
            raise ValueError(
                f"{self.folder} holds unfinished work from {origin}. Repeat that call to finish "
                "it, save under another name, or pass resume=False to discard it."
            )

    def recall_warnings(self) -> list[Warning]:
        """What the finished pieces warned about."""
        try:
            notes = json.loads((self.folder / _WARNINGS).read_text())
        except (OSError, ValueError):
            return []
        return [getattr(errors, category)(message) for category, message in notes]

    def keep_warnings(self, held: list[Warning]) -> None:
        """Note the warnings so far. A task warns before it ends, so no piece is ahead of this."""
        ours = [x for x in held if isinstance(x, errors.PathmiWarning)]
        text = json.dumps([(type(x).__name__, str(x)) for x in ours])
        write_atomically(self.folder / _WARNINGS, lambda scratch: scratch.write_text(text))

    def _blocks(self, number: int) -> Iterator[tuple[tuple[int, ...], str, str]]:
        """Each block of variable `number`, with the name of its file and its name inside."""
        variable = self.ds.variables[self.names[number]]
        for block in np.ndindex(variable.data.numblocks):
            places = dict(zip(variable.dims, block, strict=True))
            stem = "-".join(["piece", *(str(places.get(dim, 0)) for dim in self.dims)])
            yield block, f"{stem}.npz", "-".join(map(str, (number, *block)))

    def compute_missing(self, progress: bool) -> None:
        """Compute and store each piece that is not there yet, or is damaged."""
        arrays = [self.ds[name].data for name in self.names]
        files: dict[str, dict[str, Any]] = defaultdict(dict)
        for number, array in enumerate(arrays):
            for block, file, entry in self._blocks(number):
                files[file][entry] = TaskRef((array.name, *block))
        members = {self.folder / file: entries for file, entries in files.items()}
        token = uuid.uuid4().hex
        client = current_client()
        missing = {
            (f"piece-{token}", i): path for i, path in enumerate(members) if not _intact(path)
        }
        if not missing:
            return
        # Optimised one by one, each variable would get its own copy of the simulation.
        merged = HighLevelGraph.merge(*(array.dask for array in arrays))
        merged = optimize_blockwise(
            merged, keys=[(array.name, *[0] * array.ndim) for array in arrays]
        )
        size = max(_TASKS_AT_ONCE * len(members) // len(merged), _FEWEST_PIECES)

        def batches() -> Iterator[_Batch]:
            remaining = iter(missing)
            while keys := list(islice(remaining, size)):
                wanted = [x.key for key in keys for x in members[missing[key]].values()]
                graph = merged.cull(set(wanted)).to_dict()
                for key in keys:
                    path = missing[key]
                    finish = (dict,) if client else (_store, path)
                    graph[key] = Task(key, *finish, **members[path])
                yield graph, keys

        label = "saving" if len(missing) == len(members) else "resuming"
        with progress_bar(label, progress, total=len(missing)) as bar:
            if client:
                for key, blocks in _fetch(client, batches(), bar):
                    _store(missing[key], **blocks)
                return
            follow_local_computations()
            run = get_scheduler() or dask.threaded.get
            pieces = missing.keys()
            by_piece = Callback(posttask=lambda key, *_: bar.update(key in pieces))
            with counting_tasks(bar) if len(missing) <= size else by_piece:
                for graph, keys in batches():
                    run(cull(graph, keys)[0], keys)

    def stored(self) -> xr.Dataset:
        """The Dataset, reading lazily from the pieces."""
        ds = self.ds.copy()
        for number, name in enumerate(self.names):
            array = ds[name].data
            label = f"stored-{uuid.uuid4().hex}"
            graph = {
                (label, *block): Task((label, *block), _load, self.folder / file, entry)
                for block, file, entry in self._blocks(number)
            }
            stored = da.Array(graph, label, array.chunks, array.dtype)
            ds[name] = ds[name].copy(data=stored)
        return ds


def _store(path: Path, **blocks: np.ndarray) -> None:
    def write(scratch: Path) -> None:
        with scratch.open("wb") as file:
            np.savez(file, **blocks)  # type: ignore[arg-type]

    write_atomically(path, write)


def _load(path: Path, entry: str) -> np.ndarray:
    with np.load(path) as piece:
        return piece[entry]


def _intact(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (OSError, EOFError, NotImplementedError, RuntimeError, zipfile.BadZipFile):
        return False


def _fetch(
    client: "Client", batches: Iterator[_Batch], bar: tqdm
) -> Iterator[tuple[_PieceKey, dict[str, np.ndarray]]]:
    """Results from a cluster as they finish. Few are under way at once, so memory stays flat."""
    from distributed import Future, as_completed

    waiting = ((key, graph) for graph, keys in batches for key in keys)
    running = as_completed(loop=client.loop)
    single = bar.total == 1
    futures: set[Future] = set()
    try:
        while True:
            room = 3 * max(sum(client.nthreads().values()), 1) - len(futures)
            if due := dict(islice(waiting, max(room, 0))):
                tasks = {
                    x: y for key, graph in due.items() for x, y in cull(graph, [key])[0].items()
                }
                submitted = client.get(tasks, list(due), sync=False)
                futures.update(submitted)
                running.update(submitted)
                if single:
                    watch(client, submitted, bar)
            if not futures:
                return
            for future in running.next_batch():
                yield future.key, future.result()
                bar.update(min(1, bar.total - bar.n))
                futures.discard(future)
                future.release()
    finally:
        client.cancel(list(futures))
