"""Maximum likelihood: parameters, objectives, problems and their solutions."""
