"""`sweepfarm submit` and `sweepfarm logs`, and the driver that `submit` starts."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from sweepfarm._core import shell_word
from sweepfarm.cli._app import StoreArgument, app, command
from sweepfarm.cli._execute import AcceptCode, FailFast, Recompute, RetryFailed, run_and_report
from sweepfarm.cli._output import printable
from sweepfarm.cli._placement_options import ClusterOption, SchedulerOption, WaitOption
from sweepfarm.cli._run import JobArgument, Settings
from sweepfarm.farm import _internal as farm
from sweepfarm.studies import _internal as studies


@command
def submit(
    job: JobArgument,
    store: Annotated[str, typer.Option(help="A path or URL that the cluster can reach too.")],
    scheduler: SchedulerOption = None,
    cluster: ClusterOption = None,
    wait: WaitOption = None,
    settings: Settings = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the script or manifests, and submit nothing.")
    ] = False,
    read_here: Annotated[
        bool | None,
        typer.Option(
            "--read-here/--read-there",
            help="Read the data files before submitting, or leave them to the workers. By default "
            "the workers read over 20 MB of new files at URLs or on the store's disk.",
            show_default=False,
        ),
    ] = None,
    recompute: Recompute = False,
    accept_code: AcceptCode = False,
    retry_failed: RetryFailed = False,
    fail_fast: FailFast = False,
) -> None:
    """Leave a job running on a cluster, and return. The same command resumes it."""
    placement = farm.Placement(scheduler=scheduler, cluster=cluster, wait=wait)
    path, values = studies.find_job(job), dict(map(farm.parse_setting, settings or ()))
    checked = farm.check_job(path, values, studies.library())
    if dry_run:
        print(farm.preview_submission(store, placement))
        return
    consent = farm.Consent(recompute, accept_code, retry_failed)
    listener = farm.display(command_line=True)
    print(farm.submit_job(checked, store, placement, listener, consent, fail_fast, read_here))
    for words in ("status --watch", "logs", "cancel"):
        print(f"  sweepfarm {words} {shell_word(store)}")


@command
def logs(store: StoreArgument) -> None:
    """Print a submitted run's log, and say where its workers' logs are."""
    text, elsewhere = farm.read_log(store)
    print(printable(text.rstrip() or "The driver has logged nothing yet."), flush=True)
    print(printable(elsewhere), file=sys.stderr)


@app.command(hidden=True)
def drive(
    store: str,
    token: str,
    scheduler: str | None = None,
    cluster: str | None = None,
    logs: Path | None = None,
    wait: float | None = None,
    detach: bool = False,
) -> None:
    """Run a submission. Only `submit` calls this, and its arguments may change."""
    content = json.loads(cluster) if cluster else None
    if detach:
        again = [each for each in sys.argv[1:] if each != "--detach"]
        print(json.dumps(farm.detach_driver(store, token, content or {}, again)))
        return
    placement = farm.Placement(scheduler=scheduler, cluster=content, wait=wait, logs=logs)

    def run(checked: "farm.CheckedJob", consent: "farm.Consent", fail_fast: bool) -> None:
        try:
            run_and_report(checked, store, placement, consent, fail_fast, token)
        except typer.Exit as ended:
            raise SystemExit(ended.exit_code) from ended.__cause__

    farm.drive_submission(store, token, studies.library(), run)
