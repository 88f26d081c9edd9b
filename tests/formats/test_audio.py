"""The audio loader, on whole files, streamed files, videos and the output of commands."""

import io
import os
import re
import struct
import sys
import threading
from fractions import Fraction

import numpy as np
import pytest

from icefall_ts.errors import InputError
from icefall_ts.formats.segments import is_command

soundfile = pytest.importorskip("soundfile", reason="needs the extra `recipe`")

from icefall_ts.formats import audio  # noqa: E402

RATE = 16000
STEREO = (np.random.default_rng(0).integers(-9000, 9000, (40_000, 2)) / 2**15).astype(np.float32)
TONE = (0.4 * np.sin(2 * np.pi * 440 * np.arange(3 * RATE) / RATE)).astype(np.float32)


def encoded(container, subtype="PCM_16", samples=STEREO):
    buffer = io.BytesIO()
    soundfile.write(buffer, samples, RATE, subtype, format=container)
    return buffer.getvalue()


def with_bytes(data, position, new):
    return data[:position] + new + data[position + len(new) :]


def wav_declaring(size):
    data = with_bytes(encoded("WAV"), 4, struct.pack("<I", min(size + 36, 2**32 - 1)))
    return with_bytes(data, 40, struct.pack("<I", size))


def sphere_without(field, samples=STEREO):
    data = encoded("NIST", samples=samples)
    return re.sub(field + b".*\n", b"", data[:1024]).ljust(1024) + data[1024:]


LOSSLESS = {
    **{name: lambda name=name: encoded(name) for name in ("WAV", "FLAC", "AIFF", "NIST", "RF64")},
    "wav of size 0": lambda: wav_declaring(0),
    "wav of its first block's size": lambda: wav_declaring(4000),
    "wav from sox": lambda: wav_declaring(0x7FFFF000),
    "wav from ffmpeg": lambda: wav_declaring(0xFFFFFFFF),
    "wav with a long last chunk": lambda: encoded("WAV") + b"LIST\0\x20\0\0" + bytes(8192),
    "wav with stray bytes": lambda: encoded("WAV") + bytes(300),
    "rf64 of size 0": lambda: with_bytes(encoded("RF64"), 20, bytes(24)),
    "flac of no length": lambda: with_bytes(encoded("FLAC"), 22, bytes(4)),
    "aiff of size 0": lambda: with_bytes(with_bytes(encoded("AIFF"), 22, bytes(4)), 42, bytes(4)),
    "sphere of no length": lambda: sphere_without(b"sample_count"),
}


@pytest.mark.parametrize("kind", LOSSLESS)
def test_every_sample_is_read_whatever_the_header_and_the_name(tmp_path, kind, caplog):
    path = tmp_path / "talk.sph"
    path.write_bytes(LOSSLESS[kind]())
    assert audio.audio_info(path) == audio.AudioInfo(RATE, 2, len(STEREO))
    assert np.array_equal(audio.read_audio(path), STEREO.mean(1))
    assert np.array_equal(audio.read_span(path, 12_345, 678, 1), STEREO[12_345:13_023, 1])
    assert np.array_equal(audio.read_span(path, 39_000), STEREO[39_000:, 0])
    assert not caplog.records
    with pytest.raises(InputError, match=r"talk.sph: damaged or truncated audio: .* 2.562 s"):
        audio.read_span(path, 39_000, 1992)


def test_sphere_without_a_channel_count_has_one(tmp_path):
    (tmp_path / "a").write_bytes(sphere_without(b"channel_count", STEREO[:, 0]))
    assert np.array_equal(audio.read_audio(tmp_path / "a"), STEREO[:, 0])


def test_a_streamed_wav_may_pass_four_gigabytes(tmp_path):
    with open(tmp_path / "a.wav", "wb") as file:  # Sparse, so it takes no room.
        file.write(wav_declaring(0xFFFFFFFF)[:44])
        file.seek(44 + 2**32)
        file.write(encoded("WAV")[44:])
    assert audio.audio_info(tmp_path / "a.wav").samples == 2**30 + len(STEREO)
    assert np.array_equal(audio.read_span(tmp_path / "a.wav", 2**30), STEREO[:, 0])


@pytest.mark.parametrize(
    ("container", "subtype"),
    [("OGG", "OPUS"), ("OGG", "VORBIS"), ("MP3", None), ("NIST", "ULAW"), ("WAV", "IMA_ADPCM")],
)
def test_a_lossy_span_is_what_lhotse_reads(tmp_path, container, subtype):
    backend = pytest.importorskip("lhotse.audio.backend", reason="needs the extra `recipe`")
    (tmp_path / "a").write_bytes(encoded(container, subtype, TONE))
    for first, count in ((0, len(TONE)), (20_000, 8000)):
        expected, _ = backend.soundfile_load(tmp_path / "a", first / RATE, count / RATE)
        assert np.array_equal(audio.read_span(tmp_path / "a", first, count), expected[0])


def test_an_mp3_of_varying_bit_rate_is_read_to_its_end_without_its_tag(tmp_path):
    data = encoded("MP3", None, np.r_[STEREO[:8000, 0], np.zeros(80_000), TONE])
    frames = [match.start() for match in re.finditer(re.escape(data[:2]), data)]
    (tmp_path / "a.mp3").write_bytes(data[frames[1] :])
    samples = audio.read_audio(tmp_path / "a.mp3")
    assert audio.audio_info(tmp_path / "a.mp3").samples == len(samples)
    assert 0 <= len(samples) - 88_000 - len(TONE) < 2500  # The encoder's delay and padding.
    assert samples[-RATE:-2000].std() == pytest.approx(TONE.std(), rel=0.1)


@pytest.mark.parametrize("old_rate", [8000, 11025, 16000, 16001, 44100, 48000])
def test_resampling_by_blocks_changes_no_sample(old_rate, monkeypatch):
    monkeypatch.setattr(audio, "BLOCK", 9000)
    cuts = np.sort(np.random.default_rng(old_rate).integers(0, len(STEREO), 5))
    blocks = np.split(STEREO[:, 0], [0, 3, *cuts])
    joined = np.concatenate(list(audio.resample_blocks(blocks, old_rate, RATE)))
    assert np.array_equal(joined, audio.resample(STEREO[:, 0], old_rate, RATE))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"", "unreadable audio: the file is empty"),
        (lambda: b"not audio" * 50, "unreadable audio: .*SPHERE can be read"),
        (lambda: encoded("WAV")[:30], "unreadable audio"),
        (lambda: encoded("FLAC")[:50_000], "damaged or truncated audio"),
        (lambda: encoded("WAV", "FLOAT", np.full(9, np.nan)), "damaged audio: .* not numbers"),
        (lambda: encoded("WAV", "FLOAT", STEREO * 1e38), "damaged audio: .* times full scale"),
        (lambda: with_bytes(encoded("WAV"), 24, struct.pack("<I", 5)), "damaged audio: .* 5 Hz"),
        (
            lambda: encoded("NIST").replace(b"-s3 pcm", b"-s26 pcm,embedded-shorten-v2.00"),
            "unreadable audio: .*sph2pipe",
        ),
    ],
)
def test_a_bad_file_is_named(tmp_path, content, message):
    (tmp_path / "a.wav").write_bytes(content())
    with pytest.raises(InputError, match=f"a.wav: {message}"):
        audio.read_audio(tmp_path / "a.wav")


def test_channels_that_cancel_are_named_and_one_is_taken(tmp_path, caplog):
    (tmp_path / "a.wav").write_bytes(encoded("WAV", "FLOAT", np.stack([-0.8 * TONE, TONE], 1)))
    assert np.array_equal(audio.read_audio(tmp_path / "a.wav"), TONE)
    assert "a.wav: its channels cancel" in caplog.text


def test_a_float_file_of_integers_is_named_and_read(tmp_path, caplog):
    (tmp_path / "a.wav").write_bytes(encoded("WAV", "FLOAT", TONE * 2**15))
    assert np.array_equal(audio.read_audio(tmp_path / "a.wav"), TONE * 2**15)
    assert "a.wav: its samples go far beyond full scale" in caplog.text


def test_a_truncated_wav_is_read_with_a_warning(tmp_path, caplog):
    (tmp_path / "a.wav").write_bytes(encoded("WAV")[:4044])
    assert audio.audio_info(tmp_path / "a.wav").samples == 1000
    assert "a.wav: is shorter than its header says" in caplog.text


def test_so_is_a_flac_that_ends_between_two_frames(tmp_path, caplog):
    (tmp_path / "a.flac").write_bytes(with_bytes(encoded("FLAC"), 22, struct.pack(">I", 50_000)))
    assert len(audio.read_audio(tmp_path / "a.flac")) == len(STEREO)
    assert "a.flac: is shorter than its header says" in caplog.text


def test_audio_may_come_through_a_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    writer = threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[wav_declaring(0)])
    writer.start()
    assert np.array_equal(audio.read_audio(tmp_path / "pipe", channel=1), STEREO[:, 1])
    writer.join()


def write_media(path, codec, delay=0, video=False):
    """TONE in the second of two channels, `delay` seconds after the picture starts."""
    av = pytest.importorskip("av", reason="needs the extra `av`")
    with av.open(str(path), "w") as container:
        sound = container.add_stream(codec, rate=RATE, layout="stereo") if codec else None
        if video:
            picture = container.add_stream("mpeg4", rate=5, width=16, height=16)
            black = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8), format="rgb24")
            container.mux([*picture.encode(black), *picture.encode(None)])
        if sound:
            frame = av.AudioFrame.from_ndarray(np.stack([0 * TONE, TONE]), "fltp", "stereo")
            frame.sample_rate, frame.time_base, frame.pts = RATE, Fraction(1, RATE), delay * RATE
            container.mux([*sound.encode(frame), *sound.encode(None)])


@pytest.mark.parametrize(
    ("name", "codec", "delay"), [("a.m4a", "aac", 0), ("a.mp4", "aac", 0), ("a.mkv", "flac", 2)]
)
def test_m4a_and_video_keep_the_times_of_the_picture(tmp_path, name, codec, delay):
    write_media(tmp_path / name, codec, delay, video=name != "a.m4a")
    info, samples = audio.audio_info(tmp_path / name), audio.read_audio(tmp_path / name, channel=1)
    assert info == audio.AudioInfo(RATE, 2, len(samples))
    assert info.duration == pytest.approx(delay + 3, abs=0.07)
    assert (samples[delay * RATE :][: len(TONE)] - TONE).std() < 0.03
    assert np.array_equal(audio.read_span(tmp_path / name, 40_000, 99, 1), samples[40_000:40_099])


def test_a_damaged_packet_is_left_out_with_a_warning(tmp_path, caplog):
    write_media(tmp_path / "a.m4a", "aac")
    whole, data = audio.audio_info(tmp_path / "a.m4a"), (tmp_path / "a.m4a").read_bytes()
    (tmp_path / "a.m4a").write_bytes(with_bytes(data, len(data) // 2, b"\xff" * 1500))
    assert audio.audio_info(tmp_path / "a.m4a") == whole
    assert "damaged packet(s) are left out" in caplog.text


def test_a_video_needs_sound_and_pyav(tmp_path, monkeypatch):
    write_media(tmp_path / "mute.mp4", None, video=True)
    with pytest.raises(InputError, match=r"mute.mp4: unreadable audio: it has no sound track"):
        audio.audio_info(tmp_path / "mute.mp4")
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(InputError, match=r"mute.mp4: .*pip install 'icefall_ts\[av\]'"):
        audio.audio_info(tmp_path / "mute.mp4")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("list.ffconcat", "ffconcat version 1.0\nfile a.m4a\n"),
        ("list.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXTINF:3,\na.m4a\n#EXT-X-ENDLIST\n"),
    ],
)
def test_a_playlist_is_not_followed(tmp_path, name, text):
    write_media(tmp_path / "a.m4a", "aac")
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match="unreadable audio"):
        audio.read_audio(tmp_path / name)


def test_a_command_runs_only_if_it_is_allowed(tmp_path):
    (tmp_path / "a.wav").write_bytes(wav_declaring(0))
    command, saved = "touch ran; cat a.wav | cat |", tmp_path / "out/a"
    assert is_command(command) and not is_command("a|b.wav")
    with pytest.raises(InputError, match="is not run"):
        audio.save_command_output(command, saved, folder=tmp_path)
    assert not (tmp_path / "ran").exists()
    info = audio.save_command_output(command, saved, allow_commands=True, folder=tmp_path)
    assert info.samples == len(STEREO)
    assert np.array_equal(audio.read_span(saved), STEREO[:, 0])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("cat absent.wav | cat |", "failed with status 1: .*absent.wav"),
        ("echo hello |", "the output of the command `echo hello`: unreadable audio"),
    ],
)
def test_a_command_that_fails_leaves_no_file(tmp_path, command, message):
    with pytest.raises(InputError, match=message):
        audio.save_command_output(command, tmp_path / "a", allow_commands=True, folder=tmp_path)
    assert not list(tmp_path.iterdir())
