"""From a sample to the sums that the prediction and its inference are functions of."""
