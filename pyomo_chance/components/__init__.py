"""What users declare in a model. Components hold and check data, and leave all computing to other layers."""
