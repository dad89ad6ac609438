"""Sizes past which input is refused, before anything large is allocated."""

MAX_CHANNELS = 32
MAX_SOURCES = 32
MAX_TALKERS = 12
MAX_VOICES = 200
MAX_NAME = 100  # characters
MAX_TURNS_BYTES = 32 * 2**20  # of an RTTM file: some 500,000 turns
MAX_LIVE_CHANNELS = 8
LATENCIES = (0.008, 1.0)  # seconds
MAX_FRAME = 2**17  # samples
MIN_FRAME = 16
MAX_BASES = 512
MAX_ITERATIONS = 100_000
MAX_MEMORY = 16 * 2**30  # bytes of working memory for one recording, as estimated
MAX_DOMAIN = 10.0  # past it, σ^domain leaves float32's range
MAX_SAMPLE_RATE = 768_000  # hertz
MAX_OFFSET = 600.0  # seconds between the starts of two devices
MAX_SRO = 200e-6  # the sampling-rate offset between their clocks
MAX_TAPS = 64
MAX_DELAY = 64  # frames
MAX_PAST = 512  # channels times taps
