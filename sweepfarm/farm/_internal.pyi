from ._cells.axes import REPLICATE as REPLICATE, show as show
from ._cells.blobs import Json as Json
from ._cells.limits import show_bytes as show_bytes
from ._cells.objects import Words as Words
from ._cells.outputs import (
    DONE as DONE,
    FAILED as FAILED,
    LEFT_OUT as LEFT_OUT,
    MESSAGE as MESSAGE,
    PENDING as PENDING,
    RESERVED as RESERVED,
    STATUS as STATUS,
)
from ._cells.table import Data as Data, KeyedTable as KeyedTable, Table as Table
from ._clusters.logs import read_log as read_log
from ._clusters.placement import Placement as Placement
from ._clusters.spec import ClusterFile as ClusterFile
from ._dry_run import dry_run as dry_run
from ._execution.dispatch import StoppedEarlyError as StoppedEarlyError
from ._execution.progress import display as display, show_duration as show_duration
from ._export import export as export
from ._overview import overviews as overviews
from ._ownership.liveness import cancel_run as cancel_run
from ._planning.job import parse_setting as parse_setting, read_toml as read_toml
from ._planning.plan import (
    CheckedJob as CheckedJob,
    DataSource as DataSource,
    Library as Library,
    Plan as Plan,
    check_job as check_job,
)
from ._planning.reconcile import Consent as Consent
from ._reading.withdrawal import withdraw as withdraw
from ._rerun import Rerun as Rerun, rerun_store as rerun_store
from ._run import run_and_load as run_and_load, run_job as run_job
from ._sources.file import File as File
from ._sources.source import (
    ONLY_KEY as ONLY_KEY,
    Account as Account,
    Contribution as Contribution,
    DailySource as DailySource,
    Fault as Fault,
    Keep as Keep,
    Parsed as Parsed,
    Prepare as Prepare,
    Source as Source,
    Summary as Summary,
    WholeSource as WholeSource,
)
from ._status import StageStatus as StageStatus, Status as Status
from ._storage.doubts import with_older_doubts as with_older_doubts
from ._storage.files import Where as Where
from ._storage.results import open_results as open_results, read_if_small as read_if_small
from ._storage.store import Store as Store
from ._study import Study as Study, rehearsed as rehearsed
from ._submit import (
    detach_driver as detach_driver,
    drive_submission as drive_submission,
    preview_submission as preview_submission,
    submit_job as submit_job,
)
from ._verify import discard as discard, verify as verify
