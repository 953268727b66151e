"""Rules for what a meeting does to a vehicle, to give to `jt.Model` as its `games`.

Each is an Equinox module, so `jt.fit` fits its floats. P comes from the model's law, so α and γ are
parameters of every rule. A rule's floats are meant to keep their meaning on a finer lattice.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxtraffic as jt

Outcomes = list[tuple[int, jax.Array]]


class Delta(eqx.Module):
    """The δ-model: gain a fixed speed with the chance P, or else take the lower of the two speeds.

    A gain that ends between two classes is shared between them, so as to keep its mean. If it is
    a whole number of classes, only its multiples and the top speed are occupied at equilibrium.

    Attributes:
        gain: Δv, as a positive fraction of the lattice's top speed.
    """

    gain: float = 0.3

    def __call__(self, meeting: jt.Meeting) -> Outcomes:
        h, speeds = meeting.candidate, meeting.speeds
        # The part of each step above the candidate's class that the gain covers.
        ahead = speeds[h : meeting.top + 1]
        covered = jnp.clip((ahead[0] + self.gain * speeds[-1] - ahead[:-1]) / jnp.diff(ahead), 0, 1)
        chances = -meeting.P * jnp.diff(covered, prepend=1.0, append=0.0)
        return [(min(h, meeting.field), 1 - meeting.P), *enumerate(chances, start=h)]


class FollowTheLeader(eqx.Module):
    """Make for the top speed with the chance P, or else for P times the leader's speed.

    After Tosin and Zanella, "Kinetic-controlled hydrodynamics for traffic models with driver-assist
    vehicles" (arXiv 1807.11476). With speeds as fractions of the candidate's top speed, one at v
    that meets a leader at w drifts by

        I = P (1 − v) + (1 − P)(P w − v),

    and diffuses with a variance of λ v (1 − v). Here that is a walk of one class up or down, on
    evenly spaced speeds. The drift is exact, so one population's mean is V = P / (P + (1 − P)²) on
    every lattice. The variance of its speeds tends to V (1 − V) λ / (2 + λ), a beta distribution's.

    Attributes:
        noise: λ. Its sign doesn't matter.
    """

    noise: float = 0.05

    def __call__(self, meeting: jt.Meeting) -> Outcomes:
        h, top, P = meeting.candidate, meeting.top, meeting.P
        v, w = h / top, min(meeting.field / top, 1)
        drift = P * (1 + (1 - P) * w) - v
        # A walk can't drift without moving. This allows for that smoothly, and to second order.
        moves = jnp.hypot(drift, self.noise * (top * v * (1 - v)))
        # A common factor only sets the pace. This one keeps the two chances' sum under 1.
        scale = 2 * jnp.hypot(1, self.noise * (top / 4))
        up, down = (moves + drift) / scale, (moves - drift) / scale
        return [(min(h + 1, top), up), (max(h - 1, 0), down), (h, 1 - up - down)]


RULES = {"paper": None, "delta": Delta(), "follow the leader": FollowTheLeader()}
"""By name. The paper's rule is built in, and has no floats of its own."""
