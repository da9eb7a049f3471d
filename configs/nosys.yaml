# A Gaussian peak on an exponential, with everything but the signal known: section 3.2 of the paper.
title: Mass peak without systematic uncertainties
poi: s
statistics: [R, Q]

data: {file: data/excess.root, tree: DecayTree, branch: B_M}
observable: {name: mass, range: [5309.6, 5429.6], bins: 24, label: Mass, unit: MeV/$c^2$}

components:
  signal: {shape: gauss, mu: M, sigma: sigma, yield: s, label: Signal}
  background: {shape: exponential, slope: kappa, yield: N_b, label: Background}

# A bare number is a constant.
parameters:
  s: {value: 5, label: $s$}
  N_b: 30
  kappa: -1.0e-4
  M: 5369.6
  sigma: 22
