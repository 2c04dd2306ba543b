"""The estimators that sample the losses given the crisis event with Markov chains."""
