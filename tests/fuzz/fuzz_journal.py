"""Fuzzes the journal reader, outside CI: python tests/fuzz/fuzz_journal.py -max_total_time=60

It needs atheris. Any bytes must give records that encode to those same bytes, or a ValueError
that names the file. A run that is given them must resume, or refuse them and leave them alone.
"""

import struct
import sys
import tempfile
import warnings
import zlib
from pathlib import Path

import atheris

TESTS = Path(__file__).parents[1]
sys.path.insert(0, str(TESTS / "support"))

with atheris.instrument_imports(include=["expmip._hosting"]):
    import expmip
    from expmip._hosting._journal._format import decode

from hosted_problems import LISTED, bowl  # noqa: E402


def resealed(data):
    """With the header's checksum put right, so that changes get past it."""
    end = 24 + int.from_bytes(data[20:24], "little")
    return data[:end] + struct.pack("<I", zlib.crc32(data[:end])) + data[end + 4 :]


def read(data, path):
    try:
        contents = decode(data, "NAME")
    except ValueError as error:
        assert "NAME" in str(error)
        return
    if contents is None:
        return
    assert decode(data[: contents.end], "NAME").rows.tobytes() == contents.rows.tobytes()
    path.write_bytes(data)
    try:
        expmip.minimize(bowl, **{**LISTED, "maxfun": 1}, checkpoint=path)
    except ValueError as error:
        assert "another problem" in str(error), error
        assert path.read_bytes() == data


if __name__ == "__main__":
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", "the code of the functions")
    with tempfile.TemporaryDirectory() as corpus, tempfile.TemporaryDirectory() as scratch:
        seed = (TESTS / "data" / "version1.journal").read_bytes()
        Path(corpus, "seed").write_bytes(seed[:-1300])
        expmip.minimize(bowl, **{**LISTED, "maxfun": 2}, checkpoint=Path(corpus, "version 3"))
        journal = Path(scratch, "journal")
        atheris.Setup([*sys.argv, corpus], lambda d: (read(d, journal), read(resealed(d), journal)))
        atheris.Fuzz()
