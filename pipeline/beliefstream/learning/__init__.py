"""The three learning rules, and the Learner that applies them."""
