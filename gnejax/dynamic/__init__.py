"""Games that unfold over time: open-loop plans, receding horizons and feedback gains."""

from gnejax.dynamic.agent import Agent
from gnejax.dynamic.feedback import Feedback, feedback_gains
from gnejax.dynamic.game import DynamicGame
from gnejax.dynamic.ilq.solve import solve_feedback
from gnejax.dynamic.pictures import animate, plot
from gnejax.dynamic.policy import Policy
from gnejax.dynamic.simulation import Simulation, simulate

__all__ = [
    "Agent",
    "DynamicGame",
    "Feedback",
    "Policy",
    "Simulation",
    "animate",
    "feedback_gains",
    "plot",
    "simulate",
    "solve_feedback",
]
