"""Maximum-likelihood fitting. Import its public names from `ncjax`."""
