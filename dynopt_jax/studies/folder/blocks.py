"""A block of finished runs as named NumPy arrays, in memory and in an .npz file."""

import contextlib
import functools
import io
import math
import shutil
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from dynopt_jax.core.disk import replacing

if TYPE_CHECKING:
    from dynopt_jax.engine.cell import Block, Cell

Arrays = dict[str, np.ndarray]

METRIC = "metrics."
RECORDED = "recorded."
SHARED = ("cell", "curve_evaluations")  # all other arrays have one row per run
PROBLEM_VALUES = "problem_values"
_SMALL_BYTES = 2**14
_CHUNK_BYTES = 2**20
_SMALL_CELL_BYTES = 2**23  # its blocks are read once and held, which is far quicker than reading them twice


class Origin(NamedTuple):
    """Digests of what computed a block; empty if unknown. They are columns, as version 0.2 requires."""

    digest: str
    software: str
    hardware: str
    peaks_digest: str = ""  # a block without measures of peaks has no such column


def origin_of(block: "Stored", record: dict[str, Any]) -> Origin:
    """Versions 0.1 and 0.2 stored none, so their blocks count as those of the code that began the cell."""
    stored = {name: block[name][0].decode() for name in Origin._fields if name in block}
    trace = record.get("trace", {})
    return Origin(record["id"], trace.get("software", ""), trace.get("hardware") or "")._replace(**stored)


def arrays_of(block: "Block", cell: "Cell", cell_id: str) -> Arrays:
    """What a block's file holds."""
    arrays = {"cell": cell_id, "run": block.runs, "curve_evaluations": cell.curve_evaluations}
    arrays |= {"curve": block.curve, "interval_means": block.interval_means}
    arrays |= {METRIC + name: values for name, values in block.metrics.items()}
    arrays |= {RECORDED + name: values for name, values in (block.recorded or {}).items()}
    arrays |= block.trajectories._asdict() if block.trajectories else {}
    arrays |= {} if block.is_upkeep is None else {"is_upkeep": block.is_upkeep}
    return {name: np.asarray(values) for name, values in arrays.items()}


def write_block(folder: Path, arrays: Arrays) -> None:
    """Add a block to the study in `folder`."""
    name = f"{arrays['run'].min():06d}-{arrays['run'].max():06d}.npz"
    with (
        replacing(folder / "blocks" / str(arrays["cell"]) / name) as file,
        zipfile.ZipFile(file, "w") as archive,
    ):
        _write_arrays(archive, arrays)


def extend_block(path: Path, arrays: Arrays) -> None:
    """Replace a block's file by one that has these arrays too, and all its others as they are."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive, zipfile.ZipFile(path) as old:
        for name in old.namelist():
            if name.removesuffix(".npy") not in arrays:
                with old.open(name) as source, archive.open(name, "w", force_zip64=True) as member:
                    shutil.copyfileobj(source, member, _CHUNK_BYTES)
        _write_arrays(archive, arrays)


def _write_arrays(archive: zipfile.ZipFile, arrays: Arrays) -> None:
    for key, values in arrays.items():
        with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
            _write_array(member, values)


def _write_array(file: IO[bytes], values: np.ndarray) -> None:
    """As `np.savez` does it, but its buffers would add tens of megabytes to the peak of a study."""
    if values.nbytes <= _CHUNK_BYTES:
        npy.write_array(file, values, allow_pickle=False)
        return
    npy.write_array_header_1_0(file, npy.header_data_from_array_1_0(values) | {"fortran_order": False})
    count = _CHUNK_BYTES // values.itemsize
    for chunk in np.nditer(values, ["external_loop", "buffered"], order="C", buffersize=count):
        file.write(np.asarray(chunk).tobytes())


def block_files(folder: Path, cell_id: str = "*") -> list[Path]:
    """The files of one cell, or of all."""
    return sorted(folder.glob(f"blocks/{cell_id}/[0-9]*.npz"))


class OnDisk(NamedTuple):
    """A large array of a sound block. It is read straight into its place, so that it is never held twice."""

    path: Path
    member: str
    offset: int
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype

    def copy_rows(self, rows: np.ndarray, target: np.ndarray, places: np.ndarray) -> None:
        """`target[places] = array[rows]`, for `rows` in ascending order and a `target` in C order."""
        width, item = math.prod(self.shape[1:]), self.dtype.itemsize
        with (
            _damage_named(self.path),
            zipfile.ZipFile(self.path) as archive,
            archive.open(self.member) as file,
        ):

            def read(count: int) -> np.ndarray:
                return np.frombuffer(file.read(count * item), self.dtype, count)

            file.read(self.offset)
            if self.fortran_order:  # the file has each number of all rows side by side
                step = max(1, _CHUNK_BYTES // (item * self.shape[0]))
                for start in range(0, width, step):
                    columns = np.arange(start, min(start + step, width))
                    index = np.unravel_index(columns, self.shape[1:], order="F")
                    piece = read(len(columns) * self.shape[0]).reshape(len(columns), -1).T
                    target[(places[:, None], *index)] = piece[rows]
                return
            flat, step = target.reshape(len(target), width), _CHUNK_BYTES // item
            place_of = dict(zip(rows.tolist(), places.tolist(), strict=True))
            for row in range(rows[-1] + 1):
                for start in range(0, width, step):
                    piece = read(min(step, width - start))
                    if row in place_of:
                        flat[place_of[row], start : start + step] = piece


Stored = dict[str, Any]  # as `Arrays`, but the curves and trajectories may be `OnDisk`


def read_block(path: Path, *, hold: bool = False) -> Stored:
    """The arrays, or a ValueError that names the file if it is damaged. `hold` leaves fewer `OnDisk`."""
    small = _CHUNK_BYTES if hold else _SMALL_BYTES
    with _damage_named(path), zipfile.ZipFile(io.BytesIO(path.read_bytes()) if hold else path) as archive:
        arrays = {
            info.filename.removesuffix(".npy"): _member(path, archive, info, small)
            for info in archive.filelist
        }
        if str(arrays["cell"]) != path.parent.name:
            raise ValueError("it belongs to another cell")
        rows = {values.shape[:1] for name, values in arrays.items() if name not in SHARED}
        if rows != {arrays["run"].shape} or arrays["curve"].shape[1:] != arrays["curve_evaluations"].shape:
            raise ValueError("its arrays differ in length")
    return arrays


def readable_blocks(
    folder: Path, cell_id: str, on_damage: Callable[[Path, ValueError], None] = lambda path, error: None
) -> Iterator[tuple[Path, Stored]]:
    paths = block_files(folder, cell_id)
    hold = sum(path.stat().st_size for path in paths if path.is_file()) <= _SMALL_CELL_BYTES
    for path in paths:
        try:
            yield path, read_block(path, hold=hold)
        except ValueError as error:
            on_damage(path, error)


@functools.lru_cache(maxsize=256)
def _header(head: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    """A folder has few distinct ones, and NumPy takes longer to parse one than to read a small array."""
    file = io.BytesIO(head)
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    return read_header(file)


def _member(path: Path, archive: zipfile.ZipFile, info: zipfile.ZipInfo, small: int) -> np.ndarray | OnDisk:
    """Every byte is read before any is believed, since only the last one brings up the checksum."""
    with archive.open(info) as file:
        head = file.read(_CHUNK_BYTES)
        while file.read(_CHUNK_BYTES):
            pass
    offset = head.find(b"\n", 10) + 1  # a header ends its line, and ten bytes before it may be any
    shape, fortran_order, dtype = _header(head[:offset])
    if dtype.hasobject or offset + math.prod(shape) * dtype.itemsize != info.file_size:
        raise ValueError(f"{info.filename} is not an array of numbers of its stated size")
    if info.file_size > small and len(shape) > 1:
        return OnDisk(path, info.filename, offset, shape, fortran_order, dtype)
    data = head if len(head) == info.file_size else archive.read(info)
    return np.frombuffer(data, dtype, math.prod(shape), offset).reshape(
        shape, order="F" if fortran_order else "C"
    )


@contextlib.contextmanager
def _damage_named(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path} is damaged ({error})") from None


def first_rows(values: np.ndarray | OnDisk, count: int) -> np.ndarray:
    """At most `count` of them, in memory."""
    if not isinstance(values, OnDisk):
        return values[:count]
    rows = np.arange(min(count, values.shape[0]))
    found = np.empty((len(rows), *values.shape[1:]), values.dtype)
    values.copy_rows(rows, found, rows)
    return found
