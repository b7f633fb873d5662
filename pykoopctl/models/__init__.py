"""The nouns: plant, observables, region, LPV model, LTI model, certificate."""
