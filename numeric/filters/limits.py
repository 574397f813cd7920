"""The most states that each filter takes. Unknown inputs and the amplitudes of a hum count."""

from ...symbolic.model import Model

#: For the EKF, and for all whose code is written out, and so grows with the cube of this.
MAX_EKF_STATES, MAX_STATES = 200, 60


def size_obstacle(subject: str, most: int, model: Model, size: int) -> str | None:
    if size <= most:
        return None
    counted = " with its unknown inputs and hum" * (size > len(model.states))
    return f"{subject} takes at most {most} states, and this model has {size}{counted}."
