import contextlib
import math
import zlib

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtdmri_protocol import Refused, Volume, codec, publications
from tests.protocol.published import FOLDER

FRAMES = {
    name: (FOLDER / f"examples/{name}.msgpack").read_bytes() for name in ("begin", "volume", "end")
}
BASELINE = {"kind": "baseline", "b": 0, "direction": [0, 0, 0]}
EYE = np.eye(4).tolist()


def decode(frame):
    return codec.parse(codec.unpack(frame), codec.REQUESTS)


def changed(name, changes):
    fields = msgpack.unpackb(FRAMES[name]) | changes
    return msgpack.packb({key: value for key, value in fields.items() if value is not ...})


def refusal(function, *arguments):
    with pytest.raises(Refused) as caught:
        function(*arguments)
    return caught.value.code, caught.value.field


def header_for(pixels, **fields):
    frame = codec.encode_pixels(pixels)
    common = {"series": "s", "index": 0, "dtype": pixels.dtype.name, "crc32": zlib.crc32(frame)}
    return Volume(**BASELINE | common | fields), frame


@pytest.mark.parametrize(
    ("name", "changes", "code", "field"),
    [
        ("begin", {"protocol": 2}, "unsupported_version", "protocol"),
        ("begin", {"protocol": ...}, "unsupported_version", "protocol"),
        ("begin", {"protocol": True}, "unsupported_version", "protocol"),
        ("begin", {"type": "ack"}, "invalid_field", "type"),
        ("begin", {"type": {}}, "invalid_field", "type"),
        ("begin", {"series": ""}, "invalid_field", "series"),
        ("begin", {"series": b"bytes"}, "invalid_field", "series"),
        ("begin", {"shape": [4, 3]}, "invalid_field", "shape.2"),
        ("begin", {"shape": [4, 3, 2, 7]}, "invalid_field", "shape"),
        ("begin", {"shape": [4, 0, 2]}, "invalid_field", "shape.1"),
        ("begin", {"shape": [4, 3, 1025]}, "too_large", "shape.2"),
        ("begin", {"shape": [1024, 1024, 65]}, "too_large", "shape"),
        ("begin", {"table": [BASELINE] * 10_001}, "too_large", "table"),
        ("begin", {"table": [BASELINE | {"b": -1}]}, "invalid_field", "table.0.b"),
        ("begin", {"affine": [[0] * 4] * 3 + EYE[3:]}, "invalid_field", "affine"),
        ("begin", {"affine": [*EYE[:3], [9, 9, 9, 1]]}, "invalid_field", "affine"),
        ("begin", {"tr_s": 0}, "invalid_field", "tr_s"),
        ("begin", {"tr_s": 8000}, "invalid_field", "tr_s"),
        ("begin", {"padding": "x" * 2**20}, "too_large", "header"),
        ("volume", {"index": 10_000}, "too_large", "index"),
        ("volume", {"index": "1"}, "invalid_field", "index"),
        ("volume", {"kind": ...}, "invalid_field", "kind"),
        ("volume", {"direction": [0, math.nan, 0]}, "invalid_field", "direction.1"),
        ("volume", {"kind": "weighted", "b": 1000}, "invalid_field", "direction"),
        ("volume", {"kind": "weighted", "direction": [1, 0, 0]}, "invalid_field", "b"),
        ("volume", {"b": 1e9}, "invalid_field", "b"),
        ("volume", {"dtype": "object"}, "invalid_field", "dtype"),
        ("volume", {"slope": 0}, "invalid_field", "slope"),
        ("end", {"abort": "no"}, "invalid_field", "abort"),
    ],
)
def test_a_bad_header_gets_a_code_and_a_field(name, changes, code, field):
    assert refusal(decode, changed(name, changes)) == (code, field)


@pytest.mark.parametrize(
    "frame",
    [
        b"",
        b"\xc1",
        b"{}",
        FRAMES["end"][:-1],
        FRAMES["end"] * 2,
        b"\x91" * 9999,
        b"\xdd\xff\xff\xff\xff",
    ],
    ids=range(7),
)
def test_what_is_no_map_is_a_bad_header(frame):
    assert refusal(decode, frame) == ("bad_header", "header")


def test_unknown_fields_are_ignored():
    assert decode(changed("volume", {"echo_ms": [80]})) == decode(FRAMES["volume"])


def test_real_use_is_within_the_limits():
    row = {"kind": "weighted", "b": 1000.0, "direction": [0.6, 0.0, 0.8]}
    begin = decode(changed("begin", {"shape": [400, 400, 300], "table": [row] * 10_000}))
    assert len(begin.table) == 10_000


@pytest.mark.parametrize("dtype", ["u1", "i1", "<u2", ">i2", "u4", "i4", ">f4", "f8"])
@pytest.mark.parametrize("order", "CF")
def test_pixels_survive_the_trip(dtype, order):
    pixels = np.arange(24).reshape(2, 3, 4).astype(dtype, order=order)
    header, frame = header_for(pixels)
    odd_address = memoryview(b"." + bytes(frame))[1:]
    decoded = codec.decode_pixels(header, odd_address, (2, 3, 4))
    assert decoded.flags.aligned and decoded.flags.f_contiguous
    np.testing.assert_array_equal(decoded, pixels)


@pytest.mark.parametrize(
    ("value", "fields", "expected"),
    [
        (math.nan, {}, ("bad_pixels", "pixels")),
        (-math.inf, {}, ("bad_pixels", "pixels")),
        (1e300, {}, ("bad_pixels", "pixels")),
        (1e30, {"slope": 1e30}, ("bad_pixels", "slope")),
        (1, {"intercept": 1e300}, ("bad_pixels", "intercept")),
        (1, {"crc32": 1}, ("bad_checksum", "crc32")),
        (1, {"dtype": "float32"}, ("wrong_shape", "pixels")),
        (1, {"shape": (4, 3, 2)}, ("wrong_shape", "shape")),
    ],
)
def test_bad_pixels_are_refused(value, fields, expected):
    pixels = np.ones((2, 3, 4))
    pixels[1, 1, 1] = value
    assert refusal(codec.decode_pixels, *header_for(pixels, **fields), (2, 3, 4)) == expected


def test_the_compact_form_keeps_four_digits_of_each_voxel():
    random = np.random.default_rng(0)
    mask = random.random((20, 19, 18)) < 0.5
    image = random.normal(size=(*mask.shape, 15)) * 10 ** random.uniform(-6, 6, (*mask.shape, 1))
    image[~mask] = image[0] = 0
    rows = image.transpose(2, 1, 0, 3)[mask.T].astype(np.float32)
    envelope = {"topic": "odf", "epoch": "e", "sequence": 1, "time": 0, "series": "s", "index": 0}
    frames = publications.encode(envelope, publications.compact(mask, rows))
    error = np.abs(publications.decode(frames).image() - image)
    assert (error <= 2e-5 * np.abs(image).max(axis=3, keepdims=True)).all()
    assert refusal(publications.decode, frames[:-1]) == ("bad_frames", "arrays")


SCALARS = st.one_of(
    st.none(), st.booleans(), st.integers(-(2**63), 2**64 - 1), st.floats(), st.text(), st.binary()
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(SCALARS, inner),
    max_leaves=8,
)


def check_refused_or_sound(frame):
    with contextlib.suppress(Refused):
        header = decode(frame)
        assert codec.pack(decode(codec.pack(header))) == codec.pack(header)


@settings(max_examples=200)
@given(st.sampled_from(sorted(FRAMES)), st.data())
def test_fuzzed_fields_are_refused_or_sound(name, data):
    field = data.draw(st.sampled_from(sorted(msgpack.unpackb(FRAMES[name]))))
    check_refused_or_sound(changed(name, {field: data.draw(VALUES)}))


@settings(max_examples=500)
@given(
    st.sampled_from(sorted(FRAMES)), st.integers(0, 400), st.integers(0, 9), st.binary(max_size=9)
)
def test_fuzzed_bytes_are_refused_or_sound(name, start, length, patch):
    frame = FRAMES[name]
    start %= len(frame)
    check_refused_or_sound(frame[:start] + patch + frame[start + length :])
    check_refused_or_sound(frame[:start] + patch + frame[start + len(patch) :])
