"""Planning with new users in every episode."""

from aocsi_agents.planning.planner import Planner


class RedrawPlanner(Planner):
    """Changes nothing: each episode is a scenario of its own, with its own ceiling and gains.

    It has no control variate, whose weights would have to be planned for each env's episode.
    """

    NAME = "redraw"
    COMBINES_WITH = ("queues", "fairness", "rate_choice", "acks", "feedback_delay")
    HAS_CONTROL_VARIATE = False
