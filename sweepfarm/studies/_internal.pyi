from ._library import (
    built_in_studies as built_in_studies,
    find_job as find_job,
    library as library,
    shipped_jobs as shipped_jobs,
    studies_by_heading as studies_by_heading,
)
from ._recipes.calibrate import calibration_job as calibration_job
from ._recipes.estimate import estimate_job as estimate_job
