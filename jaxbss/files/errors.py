"""The error for a file that cannot be used."""

from os import PathLike

CONVERT = "Convert it first, for example with: ffmpeg -i INPUT -vn -c:a pcm_f32le OUTPUT.wav"
RECOVER = "Copy it again, or keep what it holds with: ffmpeg -i INPUT -c:a pcm_f32le OUTPUT.wav"


class FileError(ValueError):
    """A file or folder cannot be used. The message names it, the cause and the cure."""

    def __init__(self, path: str | PathLike[str], problem: str) -> None:
        super().__init__(path, problem)

    def __str__(self) -> str:
        return "{}: {}".format(*self.args)
