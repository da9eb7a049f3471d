# CMS open data in an RNTuple: a narrow resonance between the Upsilon and the Z.
title: Dimuon peak at 30 GeV
poi: s

data:
  file: ../../../shared/data/events/cms_dimuon_rntuple.root
  tree: Events
  branch: sqrt(2 * Muon_pt[0] * Muon_pt[1] * (cosh(Muon_eta[0] - Muon_eta[1]) - cos(Muon_phi[0] - Muon_phi[1])))
  cut: (nMuon == 2) & (sum(Muon_charge) == 0)
observable: {name: mass, range: [20, 60], bins: 40, unit: GeV}

components:
  signal: {shape: gauss, mu: 30, sigma: 0.5, yield: s}
  continuum: {shape: exponential, slope: slope, yield: N_b}

parameters:
  s: {value: 2}
  slope: {value: -0.05}
  N_b: {value: 100}
