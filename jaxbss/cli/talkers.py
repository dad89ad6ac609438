"""`jaxbss talkers`."""

from typing import Annotated

from typer import Exit, Option

from jaxbss.cli import options as shared
from jaxbss.cli.channels import parse_channels, parse_ref_mic


def talkers(
    paths: shared.Paths,
    output: shared.Output = shared.DEFAULT_OUTPUT,
    count: Annotated[
        int | None, Option(metavar="N", help="How many talkers, up to 8. Default: counted.")
    ] = None,
    dry: Annotated[bool, Option("--dry", help="Also take out the room's late echo.")] = False,
    ref_mic: shared.RefMic = "best",
    channels: shared.Channels = None,
    stack: Annotated[
        bool, Option("--stack", help="The files are devices that recorded one event; line them up.")
    ] = False,
    sync: Annotated[bool, Option("--sync", hidden=True)] = False,  # as for `separate`, but implied
    no_sync: Annotated[
        bool, Option("--no-sync", help="With --stack: the files start together, as a call's do.")
    ] = False,
    audio_format: shared.AudioFormat = "wav",
    report: shared.Report = False,
    overwrite: shared.Overwrite = False,
    jobs: shared.Jobs = 1,
    scheduler: shared.Scheduler = None,
) -> None:
    """Give each person in a recording a clean track, with nothing to set.

    Writes DIR/<input's stem>/talker_1.wav, talker_2.wav, ..., in the order in which they first
    speak; background.wav; and talkers.rttm, which says who speaks when. A rerun skips what was
    finished with the same input and options.

    Exit status: 0 done, 1 some files failed, 2 unusable input or usage.
    """
    if no_sync and (sync or not stack):
        raise ValueError(
            "--no-sync is for the files of one recording: give --stack, and no --sync."
        )
    chosen = parse_channels(channels)
    options = {"ref_mic": parse_ref_mic(ref_mic, chosen), "dry": dry}

    from jaxbss.cli.finding import FindTalkers
    from jaxbss.cli.runner import run_command

    status = run_command(
        FindTalkers(options | ({} if count is None else {"n_talkers": count})),
        paths,
        output,
        stack=stack,
        sync=(stack or sync) and not no_sync,
        channels=chosen,
        audio_format=audio_format,
        report=report,
        overwrite=overwrite,
        n_workers=jobs,
        scheduler=scheduler,
        may_be_call=True,
    )
    raise Exit(status)
