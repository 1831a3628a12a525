from ufl import Identity, dot

import dgstudy


@dgstudy.conservation_law(fields={"pressure": "scalar", "velocity": "vector"})
def acoustics(p, pressure, velocity, speed=1):
    """∂p/∂t + c² div v = f, ∂v/∂t + ∇p = g"""
    return dgstudy.Law(
        flux=[speed**2 * velocity, pressure * Identity(p.dimension)],
        wave_speed=speed,
        entropy=((pressure / speed) ** 2 + dot(velocity, velocity)) / 2,
    )
