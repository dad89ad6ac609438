"""The errors for a file that cannot be used."""

from os import PathLike

RECOVER = "Copy it again, or keep what it holds with: ffmpeg -i INPUT -vn -c:a pcm_f32le OUTPUT.wav"


class FileError(ValueError):
    """A file or folder cannot be used. The message names it, the cause and the cure."""

    def __init__(self, path: str | PathLike[str], problem: str) -> None:
        super().__init__(path, problem)

    def __str__(self) -> str:
        return "{}: {}".format(*self.args)

    @classmethod
    def unreadable(cls, path: str | PathLike[str], error: OSError) -> "FileError":
        return cls(path, f"cannot be read ({error.strerror}). Check its name and permissions.")


class Fault(Exception):
    """The cause and cure for a `FileError`, from code that does not know the file's name."""

    @classmethod
    def cut_short(cls, promised: int, held: int, unit: str = "bytes") -> "Fault":
        return cls(
            f"the file is cut short: its header promises {promised:,} {unit}, "
            f"and it holds {held:,}. {RECOVER}"
        )


def require_binary(start: bytes) -> None:
    """Before version 7.4, PowerShell takes what passes through `>` or `|` for text."""
    if start.startswith((b"\xff\xfeR\0", b"\xef\xbb\xbfR")):
        raise Fault(
            "it is a WAV file that was rewritten as text, as older PowerShell does in > and |, "
            "and its sound is lost. Make it again with jaxbss live -o FILE, or in cmd.exe."
        )
