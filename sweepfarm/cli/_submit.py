"""`sweepfarm submit` and `sweepfarm logs`, and the driver that `submit` starts."""

import contextlib
import json
import shlex
import sys
import traceback
from pathlib import Path
from typing import Annotated, Any

import typer

from sweepfarm._core import InputError, RunStoppedError
from sweepfarm.cli._app import StoreArgument, app, command
from sweepfarm.cli._execute import AcceptCode, FailFast, Recompute, RetryFailed
from sweepfarm.cli._placement_options import ClusterOption, SchedulerOption, WaitOption
from sweepfarm.cli._run import JobArgument, Settings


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
    recompute: Recompute = False,
    accept_code: AcceptCode = False,
    retry_failed: RetryFailed = False,
    fail_fast: FailFast = False,
) -> None:
    """Leave a job running on a cluster, and return. The same command resumes it."""
    from sweepfarm.farm._internal import (
        CheckedJob,
        Consent,
        Placement,
        Store,
        display,
        launcher_for,
        load_job,
        parse_setting,
        submit_job,
    )
    from sweepfarm.studies._internal import find_job, library

    placement = Placement(scheduler=scheduler, cluster=cluster, wait=wait)
    loaded = load_job(find_job(job), dict(map(parse_setting, settings or ())))
    checked = CheckedJob(*loaded, library())
    if dry_run:
        with contextlib.closing(launcher_for(placement, Store(store))) as launcher:
            print(launcher.preview())
        return
    consent, listener = Consent(recompute, accept_code, retry_failed), display(command_line=True)
    launched = submit_job(checked, store, placement, listener, consent=consent, fail_fast=fail_fast)
    print(f"Submitted as {launched.description}. {launched.other_logs}")
    for words in ("status --watch", "logs", "cancel"):
        print(f"  sweepfarm {words} {shlex.quote(store)}")


@command
def logs(store: StoreArgument) -> None:
    """Print a submitted run's log, and say where its workers' logs are."""
    from sweepfarm.cli._output import printable
    from sweepfarm.farm._internal import Store, read_log

    text, elsewhere = read_log(Store.open(store))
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
    from sweepfarm.cli._execute import run_and_report
    from sweepfarm.farm._internal import (
        Parcel,
        Placement,
        Store,
        copied_to,
        detach as start_detached,
        load_cluster,
        new_log_folder,
        wind_up,
    )
    from sweepfarm.studies._internal import library

    opened = Store.open(store)
    content: Any = cluster and json.loads(cluster)
    if detach:
        Parcel.read(opened, token)  # While the submitter is still there to hear of a fault.
        folder = new_log_folder(getattr(load_cluster(content), "logs", "."))
        again = [each for each in sys.argv[1:] if each != "--detach"]
        print(
            json.dumps(start_detached(["-m", "sweepfarm", *again, f"--logs={folder}"], folder, {}))
        )
        return
    placement = Placement(scheduler=scheduler, cluster=content, wait=wait, logs=logs)
    stop: BaseException | None = None
    with copied_to(opened, token):
        try:
            parcel = Parcel.read(opened, token)
            checked = parcel.checked(library())
            run_and_report(checked, store, placement, parcel.consent, parcel.fail_fast, token)
        except typer.Exit as ended:
            stop = ended.__cause__
            raise
        except (Exception, KeyboardInterrupt) as error:
            stop, is_known = error, isinstance(error, InputError | RunStoppedError | OSError)
            print(f"sweepfarm: {error}" if is_known else traceback.format_exc(), file=sys.stderr)
            raise typer.Exit(1) from None
        finally:
            wind_up(opened, token, stop)
