"""Reference values for scores: random scheduling, and ceilings that no scheduler exceeds."""
