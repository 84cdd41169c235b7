"""Checkpoints on disk. docs/reference/formats.md specifies the format.

A checkpoint is a folder with one file for each finished chunk's outputs, and a head file that holds the state and
lists them. The head is replaced last and atomically, so a killed run leaves either the old checkpoint or the new.
"""

import contextlib
import functools
import hashlib
import io
import json
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._base.data.checks import is_key
from .._base.manual import See

FORMAT_VERSION = 3
_HEAD = "state.npz"
_OPTIONAL = (
    "['diagnostics']",
    ".memory",
    "._history",
    "._carried",
    "._ledger",
    "['predicted_std']",
    "['noise_std']",
    "['_correlation']",
)
_KEPT = "It was left as it is. Give another path, or delete it to start afresh."
_STATE_SURVIVES = (
    "If it is still being copied, wait. Its state is intact, so `force_resume=True` goes on without the lost outputs."
)


class CheckpointError(ValueError):
    """A checkpoint is damaged, or belongs to another run."""


def _by_path(tree: PyTree) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _sync_folder(folder: Path) -> None:
    """Make a new name in it last through a power cut. Windows and some network drives cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _write(path: Path, arrays: dict[str, Any]) -> str:
    """Write an archive atomically and durably, and return its SHA-256."""
    buffer = io.BytesIO()
    # Not `np.savez`, whose keywords differ between NumPy's versions.
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, _stored(array), allow_pickle=False)
    partial = path.with_suffix(".partial")
    with open(partial, "wb") as file:
        file.write(buffer.getbuffer())
        file.flush()
        os.fsync(file.fileno())
    os.replace(partial, path)
    _sync_folder(path.parent)
    return hashlib.sha256(buffer.getbuffer()).hexdigest()


class Checkpoint:
    """The folder of one run. `header` is None until there is something in it."""

    def __init__(self, folder: str | os.PathLike):
        # Path turns "gs://bucket" into "gs:/bucket". One letter is a Windows drive.
        if re.match(r"[a-zA-Z][\w+.-]+:/", name := os.fsdecode(folder)):
            raise See.CHECKPOINTS.bad_value(
                f"`checkpoint`: got the URL {name!r}, expected a folder. Mount the storage, and give its path."
            )
        self.folder = Path(name).expanduser().absolute()
        self.header: dict[str, Any] | None = None
        self._chunks, self._chain, self._lost = 0, "", range(0)
        self._head: dict[str, np.ndarray] = {}
        try:
            names = os.listdir(self.folder)
        except FileNotFoundError:
            return
        except NotADirectoryError:
            raise self.error("is a file, where a folder was expected") from None
        except OSError as error:
            raise self._unreadable(error) from error
        if _HEAD in names:
            self._open()
        elif self._chunk_path(1).name in names:
            raise self.error(f"is damaged: it has outputs but no {_HEAD}")

    def error(self, what: str, advice: str = _KEPT) -> CheckpointError:
        return CheckpointError(See.CHECKPOINTS.message(f"The checkpoint {str(self.folder)!r} {what}. {advice}"))

    def _unreadable(self, error: OSError) -> CheckpointError:
        return self.error(
            f"could not be read ({error})", "It may well be intact: check the drive and the permissions, and try again."
        )

    def _chunk_path(self, index: int) -> Path:
        return self.folder / f"outputs-{index:08d}.npz"

    def _read(self, path: Path, advice: str = _KEPT) -> tuple[dict[str, np.ndarray], str]:
        try:
            content = path.read_bytes()
        except FileNotFoundError as error:
            raise self.error(f"is incomplete: {path.name} is missing", advice) from error
        except OSError as error:
            raise self._unreadable(error) from error
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                # Format 1 gained a stray array on NumPy 2.0 and 2.1.
                arrays = {name: archive[name] for name in archive if name != "allow_pickle"}
            return arrays, hashlib.sha256(content).hexdigest()
        except (
            OSError,
            ValueError,
            EOFError,
            TypeError,
            NotImplementedError,
            RuntimeError,
            zipfile.BadZipFile,
        ) as error:
            raise self.error(
                f"is damaged or truncated: {path.name} cannot be read ({type(error).__name__})", advice
            ) from error

    def _open(self) -> None:
        self._head, _ = self._read(self.folder / _HEAD)
        try:
            header = json.loads(self._head.pop("header").tobytes())
            if header["format"] > FORMAT_VERSION:
                raise self.error(
                    f"has format {header['format']}, and this release reads up to {FORMAT_VERSION}", "Upgrade jensbf."
                )
            self._chunks, self._chain, *_ = (header[name] for name in ("chunks", "chain", "cycles", "settings"))
        except (KeyError, TypeError, json.JSONDecodeError, UnicodeDecodeError) as error:
            raise self.error(f"is damaged: {_HEAD} has no valid header") from error
        self.header, self._lost = header, range(*header.get("lost", [0]))

    def _fill(self, like: PyTree, arrays: dict[str, np.ndarray], skipped_axes: int) -> PyTree:
        """The stored arrays in the structure of `like`. Releases may differ in diagnostics and a filter's memory."""
        wanted = _by_path(like)
        shapes = (
            {
                name: leaf.shape[skipped_axes:]
                for name, leaf in group.items()
                if name in other or not name.startswith(_OPTIONAL)
            }
            for group, other in ((arrays, wanted), (wanted, arrays))
        )
        stored, needed = shapes
        if stored != needed:
            raise self.error(f"is from another run: it holds {stored}, and this run needs {needed}")

        leaves = [_restored(arrays[name], fresh) if name in arrays else fresh for name, fresh in wanted.items()]
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    def _outputs(self, force: bool) -> dict[int, dict[str, np.ndarray]]:
        """By index. `force` gives up those from the first lost file to the last, or all if the checksum fails."""
        files, lost = {}, list(self._lost)
        for index in set(range(self._chunks)).difference(self._lost):
            try:
                files[index] = self._read(self._chunk_path(index), _STATE_SURVIVES)
            except CheckpointError as error:
                if not force or _STATE_SURVIVES not in str(error):
                    raise
                lost.append(index)
        if len(lost) == len(self._lost) and _chain(files) != self._chain:
            if not force:
                raise self.error("is damaged: its output files do not match their checksum", _STATE_SURVIVES)
            lost = [0, self._chunks - 1]
        self._lost = range(min(lost), max(lost) + 1) if lost else range(0)
        files = {index: files[index] for index in sorted(files) if index not in self._lost}
        self._chain = _chain(files)
        return {index: arrays for index, (arrays, _) in files.items()}

    def load(self, state: PyTree, row: PyTree, cycles: int, padded: bool, force: bool) -> tuple[PyTree, list[PyTree]]:
        """The stored state and each chunk's outputs, in the structure of a fresh state and of one cycle's outputs.

        If `padded`, earlier chunks may have had fewer slots for readings.
        """
        chunks, wanted, rows = [], _by_path(row), []
        for arrays in self._outputs(force).values():
            if padded:
                arrays = {name: _with_slots(array, wanted.get(name)) for name, array in arrays.items()}
            rows.append(len(next(iter(arrays.values()), ())))
            chunks.append(self._fill(_unknown(row, rows[-1]), arrays, 1))
        if self._lost:
            first, count = sum(rows[: self._lost.start]), cycles - sum(rows)
            chunks.insert(self._lost.start, _unknown(row, count))
            See.CHECKPOINTS.warn(
                f"The checkpoint has lost the outputs of cycles {first} to {first + count - 1}, so they are NaN "
                "(0 for whole numbers)."
            )
        if not self._chunks:
            self._fill(row, {}, 0)
        return self._fill(state, self._head, 0), chunks

    def append(self, state: PyTree, outputs: PyTree, header: dict[str, Any]) -> None:
        if not self.folder.is_dir():
            self.folder.mkdir(parents=True)
            _sync_folder(self.folder.parent)
        chain, chunks = self._chain, self._chunks
        if jax.tree.leaves(outputs):
            chain, chunks = _extend(chain, _write(self._chunk_path(chunks), _by_path(outputs))), chunks + 1
        header = header | {"format": FORMAT_VERSION, "chunks": chunks, "chain": chain}
        header["lost"] = [self._lost.start, self._lost.stop]
        text = np.frombuffer(json.dumps(header).encode(), np.uint8)
        _write(self.folder / _HEAD, {"header": text} | _by_path(state))
        # Last and at once, so that an interrupted call can be repeated.
        self._chain, self._chunks, self.header = chain, chunks, header

    def holds(self, path: str) -> bool:
        """Whether the state that it was opened with has such a part."""
        return any(name.startswith(path) for name in self._head)


def _with_slots(array: np.ndarray, row: Any) -> np.ndarray:
    fewer = (
        row is not None
        and array.ndim == 2 == row.ndim + 1
        and array.shape[1] < row.shape[0]
        and array.dtype.kind == "f"
    )
    return np.pad(array, ((0, 0), (0, row.shape[0] - array.shape[1])), constant_values=np.nan) if fewer else array


def _extend(chain: str, checksum: str) -> str:
    return hashlib.sha256((chain + checksum).encode()).hexdigest()


def _chain(files: dict[int, tuple]) -> str:
    return functools.reduce(_extend, [files[index][1] for index in sorted(files)], "")


def _unknown(row: PyTree, rows: int) -> PyTree:
    return jax.tree.map(
        lambda leaf: np.full((rows, *leaf.shape), np.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else 0, leaf.dtype),
        row,
    )


def _stored(leaf: Any) -> np.ndarray:
    """NumPy's format knows neither keys nor types such as bfloat16, so these are plain words and bytes."""
    array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return array if array.dtype.isbuiltin != 2 else array.view(f"V{array.itemsize}")


def _restored(array: Any, fresh: Any) -> Any:
    if is_key(fresh):
        return jax.random.wrap_key_data(array, impl=jax.random.key_impl(fresh))
    if array.dtype.kind == "V":
        return array.view(fresh.dtype)
    whole = fresh.dtype.kind in "iub" and array.dtype.kind == "f"
    return (array.round() if whole else array).astype(fresh.dtype, copy=False)
