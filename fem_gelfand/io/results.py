from fem_gelfand.io.folder import prepare_folder  # noqa
from fem_gelfand.result import early_renderer, save_result  # noqa
