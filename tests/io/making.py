"""Making and spoiling files."""

import av
import numpy as np

from jaxbss.io.audio import open_recording

PCM_PACKET = 441  # samples: no whole number of milliseconds at 16 or 48 kHz


def patch(path, marker, offset, replacement):
    content = path.read_bytes()
    start = content.index(marker) + offset
    path.write_bytes(content[:start] + replacement + content[start + len(replacement) :])


def opened(path):
    """All the samples, and the kinds of the notes."""
    with open_recording(path) as recording:
        return recording.read(0, recording.n_samples), [note.kind for note in recording.notes]


def error_of(samples, truth):
    return np.sum((samples[:, : truth.shape[1]] - truth) ** 2) / np.sum(truth**2)


def encode(
    path, codec, *tracks, rates=None, starts=None, video=False, spoil=None, tags=None, **options
):
    """Write each array as a track. `spoil` takes a track's number and packets, and gives others."""
    with av.open(str(path), "w", options=options) as container:
        container.metadata.update(tags or {})
        packets = []
        if video:
            picture = container.add_stream("mpeg4", 1, width=16, height=16)
            frame = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8), "rgb24")
        streams = [
            container.add_stream(codec, rate, layout=f"{len(x)}c")
            for x, rate in zip(tracks, rates or [16_000] * len(tracks), strict=True)
        ]
        for stream in streams:
            coder = stream.codec_context
            if codec == "wmav2":
                coder.bit_rate = 64_000
            coder.format = {"wavpack": "s16p", "tta": "s16"}.get(codec, coder.format)
        if video:
            frame.pts = 0 if video is True else video
            packets += picture.encode(frame) + picture.encode(None)
        for number, (stream, x) in enumerate(zip(streams, tracks, strict=True)):
            own = []
            for at in range(0, x.shape[1], PCM_PACKET):
                values = np.ascontiguousarray(x[:, at : at + PCM_PACKET].T, np.float32)
                frame = av.AudioFrame.from_ndarray(values.reshape(1, -1), "flt", f"{len(x)}c")
                frame.sample_rate = stream.codec_context.sample_rate
                frame.pts = at + (starts[number] if starts else 0)
                own += stream.encode(frame)
            own += stream.encode(None)
            packets += spoil(number, own) if spoil else own
        for packet in packets:
            container.mux(packet)
    return path
