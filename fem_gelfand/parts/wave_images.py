"""The images of a wave record."""

import numpy as np

from fem_gelfand.problem.image import Image

FASTEST = 10.0
"""The most by which the speed in the prism may exceed that around it."""
IS_IT_SPEED = "If the object changes the speed of the waves, image that: --images speed."


def wave_images(names: tuple[str, ...], unit: float, speed: float) -> tuple[Image, ...]:
    """The speed's parameter is c0²/c² - 1, in which weak scattering is linear."""
    images = {
        "a": Image.coefficient(unit),
        "speed": Image(
            "speed",
            lambda m: speed / np.sqrt(1 + m),
            lambda c: (speed / c) ** 2 - 1,
            (FASTEST**-2 - 1, np.inf),
        ),
    }
    return tuple(images[name] for name in names)
