from ._bootstrap.intervals import check_interval as check_interval
from ._forecasts.tests import FEWEST_PERIODS as FEWEST_PERIODS
from ._series import student_test as student_test
