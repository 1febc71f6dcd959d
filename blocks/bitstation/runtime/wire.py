"""Messages between processes: a msgpack header, then the items as raw bytes.

Decoding builds only plain values and numeric arrays, so a message can never run code.
"""

import math
import re
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from itertools import repeat
from typing import Any

import msgpack
import numpy as np

from bitstation.arrays import Array
from bitstation.errors import InputError
from bitstation.runtime.stream import Carried, Chunk, Stream, Tag, snapshot

# Version 2 added structured types. A message states the oldest version that can hold it.
VERSION = 2
_ARRAY, _SCALAR, _COMPLEX, _TUPLE = 1, 2, 3, 4
_NUMPY_TYPES = (np.ndarray, np.generic)
_MAX_TUPLE_DEPTH = 8
_DECODING_ERRORS = (ValueError, TypeError, KeyError, OverflowError, msgpack.UnpackException)
_KEPT_BUFFER_BYTES = 1 << 20

_idle_packers: list[Any] = []


class MalformedMessage(InputError):
    """What came is not a message of this format."""

    def __init__(self, fault: object) -> None:
        super().__init__(
            f"a malformed message was refused ({str(fault)[:120] or type(fault).__name__}); "
            "check that the peer speaks bitstation's wire format"
        )


def pack_header(kind: str, **fields: Any) -> bytes:
    """Encode a header of the given type."""
    structured = "stream" in fields and not isinstance(fields["stream"]["dtype"], str)
    return _pack({"version": 2 if structured else 1, "type": kind, **fields})


def unpack_header(raw: bytes) -> dict[str, Any]:
    """Decode a header, and check its version and that it has a type."""
    try:
        header = msgpack.unpackb(raw, ext_hook=_EXTENSION_HOOK, strict_map_key=False)
    except _DECODING_ERRORS as error:
        raise MalformedMessage(error) from None
    if not isinstance(header, dict) or type(header.get("version")) is not int:
        raise MalformedMessage("its header has no version")
    if not 1 <= header["version"] <= VERSION:
        raise InputError(
            f"the peer uses wire format {header['version']} and this program {VERSION}; "
            "install the same version of bitstation at both ends"
        )
    if not isinstance(header.get("type"), str):
        raise MalformedMessage("its header has no type")
    return header


def pack_chunk(chunk: Chunk, **fields: Any) -> bytes:
    """The header that goes before a chunk's items."""
    return pack_header("data", offset=chunk.offset, tags=list(map(list, chunk.tags)), **fields)


def raw_items(data: Array) -> Any:
    """The bytes of contiguous items, without a copy."""
    # Python's buffers cannot describe every structured type.
    return data.data if data.dtype.names is None else data.reshape(-1).view(np.uint8).data


def unpack_chunk(header: Mapping[str, Any], payload: Any, stream: Stream) -> Chunk:
    """Rebuild a chunk as a read-only view of `payload`."""
    try:
        data = np.frombuffer(payload, stream.dtype).reshape(-1, *stream.shape)
        offset, tags = header["offset"], list(map(tuple.__new__, repeat(Tag), header["tags"]))
        places = [(at, key) for at, key, _ in tags]
    except _DECODING_ERRORS as error:
        raise MalformedMessage(error) from None
    if type(offset) is not int or not len(data):
        raise MalformedMessage("it has no offset or no items")
    end = offset + len(data)
    for at, key in places:
        if type(at) is not int or type(key) is not str:
            raise MalformedMessage("a tag has no offset or no key")
        if not offset <= at < end:
            raise MalformedMessage("a tag lies outside its items")
    if not data.flags.aligned:
        data = data.copy()
    data.setflags(write=False)
    return Chunk(offset, data, tags)


def describe_stream(stream: Stream) -> dict[str, Any]:
    """A stream's description as it goes in a header."""
    return {
        "dtype": stream.dtype if isinstance(stream.dtype, str) else _describe_fields(stream.dtype),
        "axes": list(stream.axes),
        "shape": list(stream.shape),
        "rate": None if stream.rate is None else float(stream.rate),
        "attrs": snapshot(stream.attrs),
    }


def read_stream(header: Mapping[str, Any]) -> Stream:
    """The stream that a header describes."""
    try:
        fields = header["stream"]
        if not isinstance(fields, dict):
            raise TypeError("its stream is not a map")
        if not all(isinstance(text, str) for text in fields["axes"]):
            raise TypeError("its axes are not text")
        dtype = (
            fields["dtype"] if isinstance(fields["dtype"], str) else _read_fields(fields["dtype"])
        )
        return Stream(dtype, *(fields[key] for key in ("axes", "shape", "rate", "attrs")))
    except _DECODING_ERRORS as error:
        raise MalformedMessage(error) from None


def _describe_fields(dtype: Any) -> dict[str, Any]:
    places = ((name, *dtype.fields[name][:2]) for name in dtype.names)
    fields = [[name, kind.base.str, list(kind.shape), offset] for name, kind, offset in places]
    return {"fields": fields, "size": dtype.itemsize}


def _read_fields(described: Any) -> np.dtype[Any]:
    names, kinds, shapes, offsets = zip(*described["fields"], strict=True)
    formats = [
        (_numeric_dtype(kind), tuple(shape)) for kind, shape in zip(kinds, shapes, strict=True)
    ]
    layout: Any = {"names": names, "formats": formats, "offsets": offsets}
    dtype: np.dtype[Any] = np.dtype(layout | {"itemsize": described["size"]})
    return dtype


def _pack(value: Any) -> bytes:
    # Making a packer costs more than using it, and a nested value needs one of its own.
    try:
        packer = _idle_packers.pop()
    except IndexError:
        packer = msgpack.Packer(default=_pack_extension, strict_types=True, buf_size=4096)
    packed: bytes = packer.pack(value)
    if len(packed) <= _KEPT_BUFFER_BYTES:
        _idle_packers.append(packer)
    return packed


def _pack_extension(value: Any) -> Any:
    if isinstance(value, tuple):
        code, content = _TUPLE, _pack(list(value))
    elif isinstance(value, _NUMPY_TYPES):
        code = _ARRAY if isinstance(value, np.ndarray) else _SCALAR
        content = _array_prefix(value.dtype, value.shape) + value.tobytes()
    elif isinstance(value, complex):
        code, content = _COMPLEX, _pack([value.real, value.imag])
    elif isinstance(value, Carried):
        return value.plain()
    else:
        raise TypeError(f"{value!r} cannot be sent between processes")
    # The constructor's checks would cost more than the packing.
    return tuple.__new__(msgpack.ExtType, (code, content))


@lru_cache(maxsize=256)
def _array_prefix(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    """The encoding of [dtype, shape, bytes] up to the bytes themselves."""
    size = dtype.itemsize * math.prod(shape)
    packed = _pack([dtype.str, list(shape), bytes(size)])
    return packed[: len(packed) - size]


def _unpack_extension(inner: Callable[[int, bytes], Any], code: int, raw: bytes) -> Any:
    if code in (_TUPLE, _COMPLEX):
        fields = msgpack.unpackb(raw, ext_hook=inner, strict_map_key=False)
        return tuple(fields) if code == _TUPLE else complex(*fields)
    if code not in (_ARRAY, _SCALAR):
        raise ValueError(f"extension type {code} is unknown")
    dtype, shape, content = msgpack.unpackb(raw)
    array = np.frombuffer(bytearray(memoryview(content)), _numeric_dtype(dtype))
    if shape != [len(array)]:
        array = array.reshape(shape)
    return array if code == _ARRAY else array[()]


def _too_deep(*_: object) -> None:
    raise ValueError("its values are nested too deeply")


def _extension_hook(levels: int) -> Callable[[int, bytes], Any]:
    """Each level is a C call with a large frame, so unbounded nesting would overflow the stack."""
    return partial(_unpack_extension, _extension_hook(levels - 1)) if levels else _too_deep


_EXTENSION_HOOK = _extension_hook(_MAX_TUPLE_DEPTH + 1)


@lru_cache(maxsize=64)
def _numeric_dtype(code: str) -> np.dtype[Any]:
    if not re.fullmatch(r"[<|][biufc]\d\d?", code):
        raise ValueError("an array is not of a little-endian numeric type")
    return np.dtype(code)
