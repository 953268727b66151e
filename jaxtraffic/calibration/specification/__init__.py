"""What is fitted: the options, the models, their parameters and priors, and the rows."""
