"""A beep in a video is read at the time of its stamp, however the sound before it is stamped."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from icefall_ts.formats.time_stamps import Timeline

pytest.importorskip("soundfile", reason="needs the extra `recipe`")
av = pytest.importorskip("av", reason="needs the extra `av`")

from icefall_ts.formats.audio import read_audio  # noqa: E402

RATE, SIZE, FRAMES, BEEP = 8000, 160, 600, 550
EVEN = np.arange(FRAMES) * SIZE / RATE
LATER = np.arange(FRAMES) >= 300


def record(path, times, seconds_of_picture=0, codec="pcm_s16le", rate=RATE, size=SIZE, beep=BEEP):
    """Each frame of sound has one of `times`, and one frame is loud."""
    with av.open(str(path), "w") as file:
        sound = file.add_stream(codec, rate=rate, layout="mono")
        picture = seconds_of_picture and file.add_stream("mpeg2video", rate=25, width=16, height=16)
        packets = []
        for index, time in enumerate(times):
            samples = (20_000 * (index == beep) * np.sin(np.arange(size))).astype("<i2")
            frame = av.AudioFrame.from_ndarray(samples[None], "s16", "mono")
            frame.sample_rate, frame.time_base, frame.pts = rate, Fraction(1, rate), index * size
            for packet in sound.encode(frame):
                packet.pts = packet.dts = round(time / packet.time_base)
                packets.append(packet)
        for second in range(seconds_of_picture):
            black = av.VideoFrame(16, 16, "yuv420p")
            black.pts = 25 * second
            packets += picture.encode(black)
        file.mux(packets + (picture.encode(None) if picture else []))
    return path


def beeps(path):
    """When each begins."""
    loud = np.flatnonzero(np.abs(read_audio(path, RATE)) > 0.2) / RATE
    return loud[np.diff(loud, prepend=-1) > 0.5].tolist()


@pytest.mark.parametrize(
    ("times", "picture", "warning"),
    [
        pytest.param(EVEN + 0.015 * (np.arange(FRAMES) // 10), 0, "", id="many small gaps"),
        pytest.param(EVEN * 1.05, 0, "", id="too little sound"),
        pytest.param(EVEN * 0.95, 0, "s of sound overlap", id="too much sound"),
        pytest.param(EVEN + 700 * LATER, 715, "", id="a long gap under the picture"),
    ],
)
def test_the_sound_follows_its_stamps(tmp_path, caplog, times, picture, warning):
    path = record(tmp_path / "a.mkv", times, picture)
    assert beeps(path) == pytest.approx([times[BEEP]], abs=0.11 if warning else 0.025)
    assert warning in caplog.text and bool(warning) == bool(caplog.text)


def test_a_gap_that_no_picture_bears_out_is_a_reset_clock(tmp_path, caplog):
    path = record(tmp_path / "a.mkv", EVEN + 90_000 * LATER, seconds_of_picture=12)
    assert beeps(path) == pytest.approx([EVEN[BEEP]], abs=0.01)
    assert "a.mkv: its clock is reset 1 time(s)" in caplog.text


@pytest.mark.parametrize("picture", [0, 5])
def test_joined_broadcasts_lose_no_sound(tmp_path, picture):
    part = record(tmp_path / "a.ts", np.arange(70) * 0.072, picture, "mp2", 16000, 1152, beep=9)
    (tmp_path / "b.ts").write_bytes(part.read_bytes() * 2)
    (first,) = beeps(part)
    assert beeps(tmp_path / "b.ts") == pytest.approx([first, first + 70 * 0.072], abs=0.01)


def test_a_few_wrong_stamps_move_nothing():
    stamps = EVEN + 100 * (np.arange(FRAMES) // 8 == 20)
    frames = [SimpleNamespace(time=time, samples=SIZE, sample_rate=RATE) for time in stamps]
    assert list(Timeline(0.0, lambda: None).place(frames)) == [(0.0, frame) for frame in frames]
