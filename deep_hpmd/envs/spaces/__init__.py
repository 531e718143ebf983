"""Between Gymnasium's spaces and the learner's rows."""
