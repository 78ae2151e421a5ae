from fem_gelfand.io.formats import check_destination  # noqa
from fem_gelfand.problem.loading import load  # noqa
