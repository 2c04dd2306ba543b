"""Methods `mh`, `hmc` and `gibbs`: Markov chains on the losses given the crisis event."""
