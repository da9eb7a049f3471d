# A narrow resonance below the Z. Each event is stored once for each type of muon pair, so one type is chosen.
title: Dimuon peak at 70 GeV
poi: s

data: {file: ../../../shared/data/events/uproot-Zmumu.root, tree: events, cut: Type == "GG" && Q1 * Q2 < 0}
observable: {name: M, range: [60, 120], bins: 60, unit: GeV}

components:
  signal: {shape: gauss, mu: 70, sigma: 1.2, yield: s}
  Z: {shape: cauchy, m: m_Z, gamma: half_width, yield: N_Z}
  continuum: {shape: exponential, slope: -0.05, yield: N_b}

parameters:
  s: {value: 2}
  m_Z: {value: 90.7}
  half_width: {value: 2}
  N_Z: {value: 470}
  N_b: {value: 25}
