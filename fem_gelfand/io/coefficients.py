from fem_gelfand.problem.loading import load_coefficient  # noqa
