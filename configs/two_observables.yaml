# A peak in the mass, fitted together with a classifier's output. The sample is generated.
title: Bump at 1200 in mass and BDT output (generated sample)
poi: s
statistics: [qtilde]
ensemble: frequentist
precision: {limit: 0.005, delta: 0.02}

data: {file: data/bump.root, tree: events}
observables:
  mass: {range: [1000, 2000], bins: 40, unit: GeV}
  bdt: {range: [0, 1], bins: 10, label: BDT output}

components:
  signal:
    shape: product
    yield: s
    factors:
      mass: {shape: gauss, mu: M, sigma: 0.015 * M}
      bdt: {shape: exponential, slope: 3}
  background:
    shape: product
    yield: N_b
    factors:
      mass: {shape: exponential, slope: slope}
      bdt: {shape: exponential, slope: -2}

parameters:
  s: {value: 5}
  M: 1200
  N_b: {value: 100}
  slope: {value: -1e-3}
