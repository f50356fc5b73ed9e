"""What a file is, judged by its first bytes, and whether all of it is there."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import BinaryIO

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    b"CDF\x01": "netcdf3",
    b"CDF\x02": "netcdf3",
    b"CDF\x05": "netcdf3",
    _HDF5: "netcdf4",
    b"GRIB": "grib",
    b"PK\x03\x04": "zip",
    b"\x1f\x8b": "gzip",
}
# How the text starts that a failed download or checkout leaves in place of the data.
_IMPOSTORS = {
    b"version https://git-lfs": "a Git LFS pointer, not the data. Fetch it with: git lfs pull",
    b"<": "a web page (HTML or XML), probably a server's error message. Download it again.",
    b"{": "JSON text, probably a server's error message. Download it again.",
}
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zmetadata")
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def identify(path: Path) -> str:
    """One of "netcdf3", "netcdf4", "grib", "zarr", "zip" and "gzip", whatever the file's name."""
    if path.is_dir():
        if any((path / marker).exists() for marker in _ZARR_MARKERS):
            return "zarr"
        raise ValueError(
            f"{path} is a folder but not a zarr store. To read the files in it, pass a pattern "
            f"such as '{path / '*.nc'}'."
        )
    with path.open("rb") as file:
        head = file.read(4096)
        kind = next((k for start, k in _SIGNATURES.items() if head.startswith(start)), None)
        kind = kind or _identify_after_preamble(path, head)
        size = path.stat().st_size
        if kind in _EXPECTED_SIZE:
            try:
                expected = _EXPECTED_SIZE[kind](_Reader(file, size), head)
            except (EOFError, LookupError):
                raise ValueError(
                    f"{path} is truncated or damaged: its {size:,} bytes hold no whole header. "
                    "Download or copy it again."
                ) from None
            if size < expected:
                raise ValueError(
                    f"{path} is truncated: it has {size:,} of at least {expected:,} bytes. "
                    "Download or copy it again."
                )
    return kind


def _identify_after_preamble(path: Path, head: bytes) -> str:
    if not head:
        raise ValueError(f"{path} is empty (0 bytes). Download or copy it again.")
    if any(head[offset:].startswith(_HDF5) for offset in (512, 1024, 2048)):
        return "netcdf4"
    if _grib_start(head) is not None:
        return "grib"
    text = head.lstrip(b"\xef\xbb\xbf \t\r\n")
    if re.match(rb"[A-Z]{2}\d{6},", text):
        raise ValueError(f"{path} holds storm tracks. Read it in Python, with xcpd.read_hurdat2.")
    for start, meaning in _IMPOSTORS.items():
        if text.startswith(start):
            raise ValueError(f"{path} is {meaning}")
    raise ValueError(f"{path} is not netCDF, zarr, GRIB or a ZIP of them: it starts {head[:16]!r}.")


class _Reader:
    """Integers from a binary file, with EOFError at its end."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self.file, self.size = file, size

    def seek(self, position: int) -> None:
        if position > self.size:
            raise EOFError
        self.file.seek(position)

    def skip_padded(self, count: int) -> None:
        self.seek(self.file.tell() + count + -count % 4)

    def integer(self, width: int, *, little: bool = False) -> int:
        raw = self.file.read(width)
        if len(raw) < width:
            raise EOFError
        return int.from_bytes(raw, "little" if little else "big")


def _netcdf3_size(reader: _Reader, head: bytes) -> int:
    """Where the last value ends. The netCDF library reads zeros past the end of a short file."""
    width = 8 if head[3] == 5 else 4

    def items() -> range:
        reader.integer(4)
        return range(reader.integer(width))

    def skip_attributes() -> None:
        for _ in items():
            reader.skip_padded(reader.integer(width))
            reader.skip_padded(_TYPE_BYTES[reader.integer(4)] * reader.integer(width))

    reader.seek(4)
    n_records = reader.integer(width)
    lengths = []
    for _ in items():
        reader.skip_padded(reader.integer(width))
        lengths.append(reader.integer(width))
    skip_attributes()

    ends, records = [0], []
    for _ in items():
        reader.skip_padded(reader.integer(width))
        shape = [lengths[reader.integer(width)] for _ in range(reader.integer(width))]
        skip_attributes()
        count = _TYPE_BYTES[reader.integer(4)] * math.prod(n for n in shape if n)
        reader.integer(width)  # the stored size, which overflows at 4 GiB
        begin = reader.integer(4 if head[3] == 1 else 8)
        if shape[:1] == [0]:
            records.append((begin, count))
        else:
            ends.append(begin + count)
    streaming = n_records == 256**width - 1
    if records and n_records and not streaming:
        # Records are padded to four bytes, unless there is just one record variable.
        stride = sum(n + -n % 4 for _, n in records) if len(records) > 1 else records[0][1]
        ends += [begin + (n_records - 1) * stride + count for begin, count in records]
    return max(ends)


def _hdf5_size(reader: _Reader, head: bytes) -> int:
    """The superblock's end-of-file address."""
    start = head.index(_HDF5)
    version = head[start + 8]
    width = head[start + (13 if version < 2 else 9)]
    reader.seek(start + {0: 24, 1: 28}.get(version, 12) + 2 * width)
    return reader.integer(width, little=True)


def _grib_start(block: bytes) -> int | None:
    start = block.find(b"GRIB")
    return start if start >= 0 and block[start + 7 : start + 8] in (b"\x01", b"\x02") else None


def _grib_size(reader: _Reader, head: bytes) -> int:
    """Where the last message ends. cfgrib skips a short one, and so loses a time."""
    end = 0
    while end < reader.size:
        reader.seek(end)
        block = reader.file.read(1024)
        start = _grib_start(block)
        if start is None:
            return end + len(block) + 1 if b"GRIB" in block[-7:] else end
        if block[start + 7] == 2:
            reader.seek(end + start + 8)
            length = reader.integer(8)
        else:
            length = int.from_bytes(block[start + 4 : start + 7], "big")
            if length >= 2**23:
                return end  # ECMWF's large GRIB 1 messages code their length another way
        end += start + max(length, 8)
    return end


_EXPECTED_SIZE = {"netcdf3": _netcdf3_size, "netcdf4": _hdf5_size, "grib": _grib_size}
