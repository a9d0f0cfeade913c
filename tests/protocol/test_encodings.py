import msgpack
import numpy as np
import pytest

from feederflex.protocol.encodings import Codec
from feederflex.protocol.frames import Rejected
from feederflex.protocol.messages import DELTA8, FLOAT32, LAZY8, SQUEEZED, decode, deflate, encode

ROUNDABLE = {"rows": (3, 50)}
SHAPES = ROUNDABLE | {"exact": (2,)}


def relay(encoding, values, reliable=True):
    """What the receiver reads of each value in turn, and the size of each body."""
    sender, receiver = Codec(encoding, ROUNDABLE), Codec(encoding, ROUNDABLE)
    for rows in values:
        body = encode(sender.shrink("b", {"rows": rows, "exact": np.array([np.pi, 1])}, reliable))
        fields = receiver.expand("a", decode(body, SHAPES))
        assert fields["exact"][0] == np.pi
        yield fields["rows"], len(body)


def walk(steps):
    scales = np.array([[1e-6], [1], [1e6]])
    return scales * np.random.default_rng(0).standard_normal((steps, 3, 50)).cumsum(axis=0)


@pytest.mark.parametrize(("encoding", "size"), [("float64", 8), ("float32", 4), ("delta8", 1)])
def test_bytes_per_number(encoding, size):
    *_, (_, body_bytes) = relay(encoding, walk(2))
    assert 150 * size < body_bytes < 150 * size + 50


def test_a_sum_of_arrays_with_no_axes_travels_as_one():
    total = np.add(np.array(1.0), np.array(2.0))
    assert decode(encode({"total": total}), {"total": ()}) == {"total": 3.0}


def test_rounding_errors_do_not_add_up():
    values = walk(500)
    heard = np.array([rows for rows, _ in relay("delta8", values)])
    half_a_step = np.abs(np.diff(values, axis=0)).max(axis=(0, 2)) / 250
    assert (np.abs(heard - values).max(axis=(0, 2)) <= half_a_step).all()


def test_a_value_that_stands_still_is_soon_exact():
    first, last = walk(2)
    *_, (heard, _) = relay("delta8", [first, *[last] * 8, last])
    np.testing.assert_allclose(heard, last, rtol=1e-13)


def test_lazy8_spends_next_to_nothing_on_what_has_not_changed():
    first, last = walk(2)
    (_, moving), (_, still) = relay("lazy8", [last, last + first / 1e4])
    assert still < moving - 75  # of 150 numbers, each a byte at most


def test_what_lazy8_leaves_out_comes_to_nothing():
    last = walk(1)[0]
    errors = [np.abs(heard / last - 1).max() for heard, _ in relay("lazy8", [last] * 1000)]
    assert errors[-1] < errors[0] / 1e4


@pytest.mark.parametrize("encoding", ["float32", "delta8", "lazy8"])
def test_what_must_be_exact_keeps_every_bit(encoding):
    for rows in (walk(1)[0], np.ones((3, 50)), np.full((3, 50), np.pi), np.full((3, 50), -0.0)):
        body = encode(Codec(encoding, ROUNDABLE).exactly({"rows": rows}))
        assert decode(body, SHAPES)["rows"].tobytes() == rows.tobytes()


def test_without_a_sure_base_the_whole_value_is_sent():
    assert len({size for _, size in relay("delta8", walk(3), reliable=False)}) == 1


@pytest.mark.parametrize(
    "raw",
    [
        msgpack.ExtType(FLOAT32, np.full(150, np.nan, np.float32).tobytes()),
        msgpack.ExtType(FLOAT32, bytes(4 * 149)),
        msgpack.ExtType(DELTA8, np.full(3, np.inf, np.float32).tobytes() + bytes(150)),
        msgpack.ExtType(DELTA8, bytes(12 + 149)),
        msgpack.ExtType(DELTA8, b""),
        msgpack.ExtType(LAZY8, bytes(150)),
        msgpack.ExtType(LAZY8, bytes(6) + deflate(bytes(149))),
        msgpack.ExtType(SQUEEZED, deflate(bytes(8 * 149))),
        msgpack.ExtType(SQUEEZED, deflate(bytes(10**7))),
        msgpack.ExtType(SQUEEZED, deflate(b"\xff" * 8 * 150)),
        msgpack.ExtType(10, bytes(150)),
        "text",
    ],
)
def test_unsound_fields_are_rejected(raw):
    with pytest.raises(Rejected):
        decode(msgpack.packb({"rows": raw}), SHAPES)


@pytest.mark.parametrize("encoding", ["float32", "delta8", "lazy8"])
@pytest.mark.parametrize("shape", [(-1, 50), (-1, 3, 50), (2, -1, 50)])
def test_open_rows_are_rounded_as_fixed_ones_are(encoding, shape):
    for conductors in (0, 1, 4):
        fixed = tuple(conductors if length == -1 else length for length in shape)
        values = np.random.default_rng(0).standard_normal((5, *fixed)).cumsum(axis=0)
        heard, sizes = {}, {}
        for declared in (fixed, shape):
            shapes = {"rows": declared}
            sender, receiver = Codec(encoding, shapes), Codec(encoding, shapes)
            bodies = [encode(sender.shrink("b", {"rows": rows}, True)) for rows in values]
            heard[declared] = [receiver.expand("a", decode(b, shapes))["rows"] for b in bodies]
            sizes[declared] = len(bodies[-1])
        np.testing.assert_array_equal(heard[shape], heard[fixed], strict=True)
        np.testing.assert_allclose(heard[shape], values, atol=0.1)
        assert sizes[shape] <= sizes[fixed] + 3


@pytest.mark.parametrize("encoding", ["delta8", "lazy8"])
def test_a_field_whose_number_of_rows_changes_starts_anew(encoding):
    shapes = {"rows": (-1, 50)}
    sender, receiver = Codec(encoding, shapes), Codec(encoding, shapes)
    for count in (1, 3, 3, 2, 0, 1):
        rows = np.random.default_rng(count).standard_normal((count, 50))
        body = encode(sender.shrink("b", {"rows": rows}, True))
        heard = receiver.expand("a", decode(body, shapes))["rows"]
        np.testing.assert_allclose(heard, rows, atol=0.05, strict=True)


@pytest.mark.parametrize(
    "raw",
    [
        msgpack.ExtType(DELTA8, bytes(3 * 54 + 1)),
        msgpack.ExtType(DELTA8, bytes(2 * 54)),
        msgpack.ExtType(LAZY8, b""),
        msgpack.ExtType(LAZY8, b"\xff\xff" + bytes(6) + deflate(bytes(150))),
        msgpack.ExtType(LAZY8, b"\x03\x00" + bytes(6) + deflate(bytes(300))),
    ],
)
def test_open_rows_that_do_not_fit_their_shape_are_rejected(raw):
    with pytest.raises(Rejected):
        decode(msgpack.packb({"rows": raw}), {"rows": (-1, 3, 50)})


@pytest.mark.parametrize("encoding", ["delta8", "lazy8"])
def test_a_fine_field_is_never_coarser_than_float32(encoding):
    sender, receiver = Codec(encoding, ROUNDABLE, ["rows"]), Codec(encoding, ROUNDABLE, ["rows"])
    for rows in walk(3):
        body = encode(sender.shrink("b", {"rows": rows}, True))
        heard = receiver.expand("a", decode(body, SHAPES))["rows"]
        np.testing.assert_array_equal(heard, rows.astype(np.float32))
