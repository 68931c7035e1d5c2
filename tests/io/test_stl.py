"""STL files as people save them, and surfaces that bound no solid."""

import contextlib
import struct

import numpy as np
import pytest

from neko_py import InputError
from neko_py.io.stl import read_stl
from neko_py.mesh.body import Body
from tests.support.physics import ascii_stl, cuboid
from tests.support.shared import shared_path

CUBE = cuboid([-0.5, 0, 0], [0.5, 1.25, 2])
TEXT = ascii_stl(CUBE)
BINARY = b"solid, though binary".ljust(80) + struct.pack("<I", 12)
BINARY += b"".join(struct.pack("<12fH", 0, 0, 0, *triangle.ravel(), 0) for triangle in CUBE)


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "a.stl").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return read_stl(tmp_path / "a.stl")

    return read


SAVED = {
    "ascii": TEXT,
    "binary": BINARY,
    "padded binary": BINARY + bytes(7),
    "capitals": TEXT.upper(),
    "crlf": TEXT.replace("\n", "\r\n"),
    "one line": TEXT.replace("\n", " "),
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "decimal commas": TEXT.replace(".", ","),
    "odd name": TEXT.replace("body", "vertex Würfel"),
    "two solids": ascii_stl(CUBE[:5]) + ascii_stl(CUBE[5:]),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_same_triangles(read, form):
    assert np.array_equal(read(SAVED[form]), CUBE)


@pytest.mark.parametrize(
    "content, message",
    [
        (b"", "empty"),
        (BINARY[:-9], "truncated"),
        (TEXT[:700].rpartition("\n")[0], "truncated"),
        ("solid a\nendsolid a\n", "no triangle"),
        (TEXT.replace("1.25", "x", 1), r"vertex in line \d+ is not three numbers"),
        (TEXT.replace("1.25", "nan", 1), "not finite"),
        (TEXT.replace("endloop", "vertex 0 0 0\nendloop", 1), "does not have three vertices"),
    ],
    ids=range(7),
)
def test_a_broken_file_is_refused(read, content, message):
    with pytest.raises(InputError, match=f"STL file .*a.stl: .*{message}"):
        read(content)


def test_damage_is_refused_or_harmless(read):
    rng = np.random.default_rng(0)
    for original in [BINARY, TEXT.encode()] * 100:
        data = bytearray(original)
        data[rng.integers(len(data))] = rng.integers(256)
        with contextlib.suppress(InputError):
            distance = Body(read(bytes(data)), "body").distance(np.array([[0, 0.6, 1.0]]))
            assert distance == pytest.approx(-0.5, abs=1e-4)


def test_surfaces_that_bound_nothing():
    with pytest.raises(InputError, match=r"body: the surface is open.* 3 edges"):
        Body(CUBE[1:], "body")
    with pytest.raises(InputError, match="do not all face the same way"):
        Body(np.concatenate([CUBE[:1, ::-1], CUBE[1:]]), "body")


def test_rounded_vertices_are_welded_and_overlapping_solids_are_one():
    rough = CUBE + np.random.default_rng(0).uniform(-1e-7, 1e-7, CUBE.shape)
    body = Body(np.concatenate([rough, CUBE + 0.1]), "body")
    assert body.distance(np.array([[0, 0.6, 1], [-1.5, 0.6, 1]])) == pytest.approx(
        [-0.4, 1], abs=1e-6
    )


def test_nekos_bunny_is_a_solid():
    body = Body(read_stl(shared_path("data", "meshes", "bunny.stl")), "bunny")
    inside, outside = body.distance(
        np.array([body.vertices.mean(axis=0), body.vertices.max(axis=0)])
    )
    assert inside < 0 < outside
