"""Learning from answers: the model, and the choice of the next questions."""
