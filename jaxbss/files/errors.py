"""The error for a file that cannot be used."""

from os import PathLike

_TO_WAV = "ffmpeg -i INPUT -vn -c:a pcm_f32le OUTPUT.wav"
CONVERT = f"Convert it first, for example with: {_TO_WAV}"
RECOVER = f"Copy it again, or keep what it holds with: {_TO_WAV}"


class FileError(ValueError):
    """A file or folder cannot be used. The message names it, the cause and the cure."""

    def __init__(self, path: str | PathLike[str], problem: str) -> None:
        super().__init__(path, problem)

    def __str__(self) -> str:
        return "{}: {}".format(*self.args)

    @classmethod
    def unreadable(cls, path: str | PathLike[str], error: OSError) -> "FileError":
        return cls(path, f"cannot be read ({error.strerror}). Check its name and permissions.")
