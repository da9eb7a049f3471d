# CMS open data: H -> 4 mu over ZZ, above the Z peak. Other backgrounds are not included.
title: Four-muon mass
poi: mu

data: {file: ../../../shared/data/events/cms_h4l_DoubleMu12.root, histogram: &histogram demo/mass4mu_8TeV_low}
observable: {range: [106, 181], label: Four-muon mass, unit: GeV}

components:
  higgs:
    shape: template
    source: {file: ../../../shared/data/events/cms_h4l_HZZ12.root, histogram: *histogram}
    factor: 2.509e-4 * mu
  ZZ:
    shape: template
    source: {file: ../../../shared/data/events/cms_h4l_ZZ4mu12.root, histogram: *histogram}
    factor: 8.244e-4 * k_ZZ

parameters:
  mu: {value: 1}

constraints:
  k_ZZ: {type: lognormal, median: 1, kappa: 1.2}
