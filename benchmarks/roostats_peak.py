"""RooStats on the paper's mass peak, with a symmetric N_b = 30 ± 5. Prints one JSON line a point."""

import ROOT
from roostats_toys import DATA, columns, gaussian_constraint, main

CONSTRAINTS = {"N_b": (30, 5), "kappa": (-1e-4, 0.3e-4), "M": (5369.6, 1), "sigma": (22, 2)}


def build() -> tuple[ROOT.RooWorkspace, ROOT.RooDataSet]:
    workspace = ROOT.RooWorkspace("peak")
    for name, (mean, sigma) in CONSTRAINTS.items():
        gaussian_constraint(workspace, name, mean, sigma)
    workspace["N_b"].setMin(0)
    workspace.factory("Gaussian::signal(m[5309.6,5429.6],M,sigma)")
    workspace.factory("Exponential::background(m,kappa)")
    workspace.factory("SUM::events(s[5,0,100]*signal,N_b*background)")
    workspace.factory(f"PROD::model(events,{','.join(f'{name}_constraint' for name in CONSTRAINTS)})")
    workspace["s"].setError(5)
    (masses,) = columns(DATA / "excess.root", "B_M")
    return workspace, ROOT.RooDataSet.from_numpy({"m": masses}, [workspace["m"]])


if __name__ == "__main__":
    main(__doc__, build, unit=1.0, backend="cpu")
