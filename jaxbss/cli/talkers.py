"""`jaxbss talkers`: a file for each talker, the background, and who speaks when."""

from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from jaxbss.cli import options as shared
from jaxbss.cli.jobs.results import sha256
from jaxbss.cli.options import RANGE, parse_channels, parse_ref_mic, takes
from jaxbss.io.formats import FileError
from jaxbss.talkers.options import DEFAULT_MODEL


def talkers(
    paths: shared.Paths,
    output: shared.Output = shared.DEFAULT_OUTPUT,
    count: Annotated[
        str | None,
        takes("N", "How many talkers, up to 12, or a range such as 2-4. Default: counted."),
    ] = None,
    voice: Annotated[
        list[str] | None, takes("NAME=FILE", "Name whoever has the voice in this file. Repeat it.")
    ] = None,
    rttm: Annotated[
        Path | None, takes("FILE", "Who speaks when, as RTTM or Audacity's labels.")
    ] = None,
    transcribe: Annotated[
        bool, Option("--transcribe", help="Also write who said what, as text and subtitles.")
    ] = False,
    model: Annotated[
        str | None, takes("NAME_OR_FOLDER", f"The Whisper to use. Default: {DEFAULT_MODEL}.")
    ] = None,
    language: Annotated[
        str | None, takes("CODE", "The language, such as en. Default: detected.")
    ] = None,
    dry: Annotated[bool, Option("--dry", help="Also take out late reverberation.")] = False,
    ref_mic: shared.RefMic = "best",
    channels: shared.ChannelList = None,
    stack: Annotated[
        bool, Option("--stack", help="The files are devices that recorded one event; line them up.")
    ] = False,
    sync: Annotated[bool, Option("--sync", hidden=True)] = False,  # as for `separate`, but implied
    no_sync: Annotated[
        bool, Option("--no-sync", help="With --stack: the files start together, as a call's do.")
    ] = False,
    weights: Annotated[
        Path | None, takes("FILE", "The speech network's weights, from your own training.")
    ] = None,
    audio_format: shared.AudioFormat = "wav",
    report: shared.Report = False,
    overwrite: shared.Overwrite = False,
    jobs: shared.Jobs = 1,
    scheduler: shared.Scheduler = None,
) -> None:
    """Give each person in a recording a clean track, with nothing to set.

    Writes DIR/<input's stem>/talker_1.wav, talker_2.wav, ..., in the order in which they first
    speak; background.wav; and talkers.rttm, which says who speaks when. A rerun skips what was
    finished with the same input and options, and can add a transcript or a report to it.

    Exit status: 0 done, 1 some files failed, 2 unusable input or usage.
    """
    if no_sync and (sync or not stack):
        raise ValueError(
            "--no-sync is for the files of one recording: give --stack, and no --sync."
        )
    if not transcribe and (model is not None or language is not None):
        raise ValueError("--model and --language are for the transcript: add --transcribe.")
    chosen = parse_channels(channels, least=1)
    options: dict[str, Any] = {"ref_mic": parse_ref_mic(ref_mic, chosen), "dry": dry}
    options |= {} if count is None else {"n_talkers": parse_count(count)}

    from jaxbss.cli.jobs.additions import Transcription
    from jaxbss.cli.jobs.finding import FindTalkers, VoiceFile, turns_for, voice_files
    from jaxbss.cli.jobs.job import Input, Job
    from jaxbss.cli.runner import run_command
    from jaxbss.io.turns import read_turns

    files, listed = voice_files(voice or []), {} if rttm is None else read_turns(rttm)
    trained = None if weights is None else _checked_weights(weights)
    everyone = [turn for turns in listed.values() for turn in turns]
    # One worker may replace an earlier track before another has read it as a voice.
    is_race = overwrite and (jobs != 1 or scheduler is not None)
    voices = [
        VoiceFile.checked(name, path, is_race and path.resolve().is_relative_to(output.resolve()))
        for name, path in files.items()
    ]
    task = FindTalkers(options, trained, voices, None if rttm is None else everyone)
    words = Transcription.of(model, language) if transcribe else None

    def task_for(job: Job, is_only: bool) -> FindTalkers:
        if rttm is None:
            return task
        return task._replace(turns=turns_for(job.folder.name, listed, rttm, is_only))

    recordings = Input(tuple(paths), chosen, (stack or sync) and not no_sync, may_be_call=True)
    form = audio_format.lower()
    request = Job(recordings, output, task, form, report, overwrite, transcription=words)
    others = [*files.values(), *filter(None, [rttm])]
    raise Exit(run_command(request, stack, jobs, scheduler, others, task_for))


def _checked_weights(path: Path) -> tuple[Path, str]:
    """With their digest. Their layout is checked later, since that takes JAX."""
    from jaxbss.io.archive import read_network

    try:
        read_network(path, "speech network", "network")
    except OSError as error:
        raise FileError.unreadable(path, error) from None
    return path.absolute(), sha256(path)


def parse_count(text: str) -> int | tuple[int, int]:
    if not (ends := RANGE.fullmatch(text.strip().removeprefix("+"))):
        raise ValueError(f"--count takes a number or a range, as in 3 or 2-4, not {text!r}.")
    least, most = int(ends[1]), int(ends[2] or ends[1])
    if least > most:
        raise ValueError(f"--count takes the least and then the most: write {most}-{least}.")
    return least if least == most else (least, most)
