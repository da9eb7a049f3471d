# A bump hunt: a Gaussian peak of unknown mass on an exponential, tested at 91 masses.
title: Search for a narrow resonance
poi: s
statistics: [qtilde]
ensemble: frequentist

data: {file: data/bump.root, tree: events, branch: mass}
observable: {name: mass, range: [1000, 2000], bins: 40, label: Mass, unit: GeV}

components:
  signal: {shape: gauss, mu: M, sigma: 0.015 * M, yield: s, label: Signal}
  background: {shape: exponential, slope: slope, yield: N_b, label: Background}

parameters:
  s: {value: 5, label: $s$}
  M: {value: 1500, fixed: true, label: "Resonance mass [GeV]"}
  N_b: {value: 100}
  slope: {value: -1.0e-3}

hypotheses:
  M: {min: 1050, max: 1950, step: 10}

# The signal that some model predicts, to find the masses at which it is excluded.
theory: 2e4 * exp(-M / 200)
