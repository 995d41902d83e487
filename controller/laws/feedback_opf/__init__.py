"""Online feedback optimisation: hold the voltage band with the least curtailment."""

from controller.laws.feedback_opf.node import FeedbackOpf

LAW = FeedbackOpf
