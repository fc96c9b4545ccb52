"""What users of the library hold and call: `Learner`, loading, predicting and evaluating."""
