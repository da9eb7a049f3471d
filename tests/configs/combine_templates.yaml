# datacard-2-template-analysis.txt of the Combine tutorial, for which Combine's toys give r < 0.332 ± 0.014.
title: Combine template analysis
poi: r
statistics: [qtilde]
ensemble: frequentist

data: {file: &file ../../../shared/data/events/template-analysis-datacard-input.root, histogram: data_obs}

components:
  signal:
    shape: template
    source: {file: *file, histogram: signal}
    factor: r * lumi
    variations:
      sigma: {up: {histogram: signal_sigmaUp}, down: {histogram: signal_sigmaDown}, scale: 0.5}
  background:
    shape: template
    source: {file: *file, histogram: background}
    factor: bgnorm
    variations:
      alpha: {up: {histogram: background_alphaUp}, down: {histogram: background_alphaDown}}

parameters:
  r: {value: 0.2}

constraints:
  lumi: {type: lognormal, median: 1, kappa: 1.1}
  bgnorm: {type: lognormal, median: 1, kappa: 1.3}
