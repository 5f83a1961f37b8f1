"""Tables with origins along one side and ages or valuations along the other."""
