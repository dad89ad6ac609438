"""Making and spoiling files."""

import av
import numpy as np

from jaxbss.files.audio import open_recording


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


def encode(path, codec, *tracks, rates=None, starts=None, video=False, keep=None, **options):
    """Write each array as a track. `keep` picks the packets to write, by their time."""
    with av.open(str(path), "w", options=options) as container:
        packets = []
        if video:
            picture = container.add_stream("mpeg4", 1, width=16, height=16)
            frame = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8), "rgb24")
        streams = [
            container.add_stream(codec, rate, layout=f"{len(x)}c")
            for x, rate in zip(tracks, rates or [16_000] * len(tracks), strict=True)
        ]
        for stream in streams:
            if codec == "wmav2":
                stream.bit_rate = 64_000
            stream.format = {"wavpack": "s16p", "tta": "s16"}.get(codec, stream.format)
        if video:
            packets += picture.encode(frame) + picture.encode(None)
        for stream, x, start in zip(streams, tracks, starts or [0] * len(tracks), strict=True):
            values = np.ascontiguousarray(x.T, np.float32).reshape(1, -1)
            frame = av.AudioFrame.from_ndarray(values, "flt", f"{len(x)}c")
            frame.sample_rate, frame.pts = stream.rate, start
            packets += stream.encode(frame) + stream.encode(None)
        for packet in packets:
            if keep is None or keep(packet.pts * packet.time_base):
                container.mux(packet)
    return path
