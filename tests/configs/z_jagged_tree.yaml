# A narrow resonance above the Z, in the mass of the two leading muons. The simulated rows stand in for data.
title: Dimuon peak at 110 GeV
poi: s

data:
  file: ../../../shared/data/events/uproot-HZZ.root
  branch: >-
    sqrt((Muon_E[0] + Muon_E[1])^2 - (Muon_Px[0] + Muon_Px[1])^2
    - (Muon_Py[0] + Muon_Py[1])^2 - (Muon_Pz[0] + Muon_Pz[1])^2)
  cut: NMuon >= 2 && Muon_Charge[0] != Muon_Charge[1]
observable: {name: mass, range: [70, 120], bins: 50, unit: GeV}

components:
  signal: {shape: gauss, mu: 110, sigma: 1.5, yield: s}
  Z: {shape: cauchy, m: m_Z, gamma: half_width, yield: N_Z}

parameters:
  s: {value: 2}
  m_Z: {value: 91}
  half_width: {value: 2}
  N_Z: {value: 1300}
