from ._cells.seeds import Streams as Streams
from ._sources.own_files import Files as Files
from ._status import read_status as read_status
from ._storage.inputs import Cell as Cell
from ._study import Output as Output, study as study
