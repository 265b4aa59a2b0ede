"""What standard input gives, against libsndfile."""

import io
import struct
import sys
import types

import numpy as np
import pytest
import soundfile

from mtjax._cli.live_input import LiveInput
from mtjax._cli.parser import make_parser

pytestmark = pytest.mark.filterwarnings("error")
X = np.random.default_rng(0).uniform(-0.9, 0.9, (1001, 3))


def sound(subtype="PCM_16", kind="WAV"):
    soundfile.write(file := io.BytesIO(), X, 8000, subtype, format=kind)
    return file.getvalue()


@pytest.fixture
def piped(monkeypatch):
    def live(data, flags=""):
        pipe = io.BytesIO(data)
        buffer = types.SimpleNamespace(read1=lambda size: pipe.read(7))
        monkeypatch.setattr(sys, "stdin", types.SimpleNamespace(buffer=buffer))
        return LiveInput(make_parser().parse_args(f"detect - {flags}".split()))

    return live


@pytest.mark.parametrize("kind", ["WAV", "WAVEX", "RF64"])
@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"])
def test_a_wav_header_is_honoured(piped, subtype, kind):
    data = sound(subtype, kind)
    expected = soundfile.read(io.BytesIO(data))[0]
    data = data[:-1] if kind == "RF64" and subtype in ("PCM_U8", "PCM_24") else data  # its padding
    live = piped(data, "--columns 2,0")
    assert live.header.sample_rate == 8000
    np.testing.assert_allclose(np.concatenate(list(live)), expected[:, [2, 0]], 0, 1e-7)


@pytest.mark.parametrize("length", [0, 600, 0xFFFFFFFF, None])
def test_a_wrong_length_loses_no_samples_and_notes_add_none(piped, length):
    data = sound()
    data = (
        data + b"LIST" + bytes(20)
        if length is None
        else data[:40] + struct.pack("<I", length) + data[44:]
    )
    np.testing.assert_allclose(np.concatenate(list(piped(data))), X, 0, 1e-4)


def test_the_header_outranks_the_options(piped):
    assert len(np.concatenate(list(piped(sound(), "--raw s16 --raw-channels 3")))) == len(X)
    with pytest.warns(UserWarning, match="3 channel.*--raw is ignored"):
        piped(sound(), "--raw f32 --raw-channels 2")


def test_columns_of_bare_samples(piped):
    live = piped(X.tobytes(), "--raw f64 --raw-channels 3 --columns 1-2")
    np.testing.assert_array_equal(np.concatenate(list(live)), X[:, 1:])


@pytest.mark.parametrize(
    ("data", "flags", "message"),
    [
        (sound(kind="FLAC"), "--raw s16", "other file by its name"),
        (sound("ULAW"), "", "compressed"),
        (sound()[:30], "", "cut short"),
        (X.tobytes(), "", "--raw-channels"),
        (sound(), "--columns 3", "no column 3"),
    ],
    ids=range(5),
)
def test_what_cannot_be_read_is_refused_at_once(piped, data, flags, message):
    with pytest.raises(ValueError, match=message):
        piped(data, flags)
