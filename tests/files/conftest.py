import pytest
import soundfile

from jaxbss.files.demo import demo_recording


@pytest.fixture(scope="session")
def mixture():
    """Three seconds of stereo whose samples fit 16 bits exactly."""
    return demo_recording().mixture[:, :48_000]


@pytest.fixture
def save(tmp_path, mixture):
    def save(name, samples=mixture, rate=16_000, **form):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, samples.T, rate, **form)
        return path

    return save
