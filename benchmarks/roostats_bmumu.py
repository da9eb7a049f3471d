"""RooStats on the model of configs/bmumu.yaml. Prints one JSON line a point; --at takes branching fractions.

tests/reference/roostats_bmumu.jsonl is the output of
    python benchmarks/roostats_bmumu.py --toys 8000 --at 3e-10 3.5e-10 4e-10 --seed 1
"""

import numpy as np
import ROOT
from roostats_toys import DATA, columns, gaussian_constraint, main

#: Minuit works on the branching fraction in this unit.
UNIT = 1e-10
COMBINATORIAL = (65, 26, 11, 6)
CONSTRAINTS = {
    "norm_theta": (0, 1),
    **{f"eff{i}": (0.25, 0.02) for i in range(4)},
    "mass": (5279.6, 1),
    "resolution": (23, 1),
    "tail": (1.8, 0.1),
    "N_Bs": (36, 4),
    "N_hh_theta": (0, 1),
    "mass_hh": (5240, 5),
}


def build() -> tuple[ROOT.RooWorkspace, ROOT.RooDataSet]:
    workspace = ROOT.RooWorkspace("bmumu")
    make = workspace.factory
    for name, (mean, sigma) in CONSTRAINTS.items():
        gaussian_constraint(workspace, name, mean, sigma)
    make("m[4900,6000]")
    make("s[1,0,30]").setError(1)
    make("slope[-1.2e-3,-0.01,0.01]").setError(3e-4)
    make(f"expr::norm('{4e10 * UNIT}*pow(1.1,@0)',norm_theta)")
    make("expr::N_hh('6*pow(1.3,@0)',N_hh_theta)")
    make("sum::mass_Bs(mass,87.3)")
    make("CrystalBall::signal(m,mass,resolution,tail,1.5,2.0,5.0)")
    make("CrystalBall::Bs(m,mass_Bs,resolution,tail,1.5,2.0,5.0)")
    make("Gaussian::hh(m,mass_hh,35)")
    make("Exponential::combinatorial(m,slope)")
    for i, events in enumerate(COMBINATORIAL):
        make(f"N_comb{i}[{events},0,{4 * events + 30}]").setError(events**0.5)
        make(f"prod::n_signal{i}(s,norm,eff{i})")
        make(f"prod::n_Bs{i}(N_Bs,eff{i})")
        make(f"prod::n_hh{i}(N_hh,eff{i})")
        make(f"SUM::events{i}(n_signal{i}*signal,n_Bs{i}*Bs,n_hh{i}*hh,N_comb{i}*combinatorial)")
        # RooFit counts each constraint once. A product outside the RooSimultaneous would be slower.
        make(f"PROD::channel{i}(events{i},{','.join(f'{name}_constraint' for name in CONSTRAINTS)})")
    make("bdt[bin0=0,bin1=1,bin2=2,bin3=3]")
    make(f"SIMUL::model(bdt,{','.join(f'bin{i}=channel{i}' for i in range(4))})")
    masses, scores = columns(DATA / "bmumu.root", "B_M", "BDT")
    table = {"m": masses.copy(), "bdt": np.digitize(scores, [0.25, 0.5, 0.75]).astype(np.int32)}
    return workspace, ROOT.RooDataSet.from_numpy(table, [workspace["m"], workspace["bdt"]])


if __name__ == "__main__":
    main(__doc__, build, unit=UNIT, backend="cpu")
