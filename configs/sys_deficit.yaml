# The model of sys.yaml, on a sample with fewer events than the background expects.
title: Mass peak with systematic uncertainties and a deficit
poi: s
statistics: [R]
ensemble: hybrid

data: {file: data/deficit.root, tree: DecayTree, branch: B_M}
observable: {name: mass, range: [5309.6, 5429.6], bins: 24, label: Mass, unit: MeV/$c^2$}

components:
  signal: {shape: gauss, mu: M, sigma: sigma, yield: s, label: Signal}
  background: {shape: exponential, slope: kappa, yield: N_b, label: Background}

parameters:
  s: {value: 5, label: $s$}

# The paper's Table 2. A constrained parameter starts at the centre of its constraint.
constraints:
  N_b: {type: asymmetric, mode: 30, sigma_low: 5, sigma_high: 15}
  kappa: {type: gaussian, mean: -1.0e-4, sigma: 0.3e-4}
  M: {type: gaussian, mean: 5369.6, sigma: 1}
  sigma: {type: gaussian, mean: 22, sigma: 2}
