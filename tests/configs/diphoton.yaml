# The Combine tutorial's 10,000 diphoton events. The limit is on a narrow peak at 140 GeV, away from the Higgs
# boson, whose shape comes from weighted simulation.
title: Diphoton peak at 140 GeV
poi: s
statistics: [qtilde]
ensemble: frequentist

data: {file: ../../../shared/data/events/combine_hgg_data_part1.root, tree: data_Tag0}
observable: {name: CMS_hgg_mass, range: [100, 180], bins: 80, label: Diphoton mass, unit: GeV}

components:
  signal: {shape: gauss, mu: 140, sigma: resolution, yield: s}
  higgs:
    shape: kde
    source: {file: ../../../shared/data/events/combine_hgg_mc_part1.root, tree: ggH_Tag0, weight: weight}
    yield: N_higgs
  background: {shape: exponential, slope: slope, yield: N_b}

parameters:
  s: {value: 20}
  N_higgs: {value: 300}
  N_b: {value: 9700}
  slope: {value: -0.05}

constraints:
  resolution: {type: gaussian, mean: 2.2, sigma: 0.1}
