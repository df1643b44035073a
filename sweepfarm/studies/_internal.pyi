from ._library import (
    built_in_studies as built_in_studies,
    find_job as find_job,
    library as library,
    shipped_jobs as shipped_jobs,
)
