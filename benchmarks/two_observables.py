"""RooStats on the model of configs/two_observables.yaml. Prints one JSON line a point."""

import ROOT
from roostats_toys import DATA, columns, main


def build() -> tuple[ROOT.RooWorkspace, ROOT.RooDataSet]:
    workspace = ROOT.RooWorkspace("bump")
    for line in (
        "Gaussian::peak(mass[1000,2000],1200,18)",
        "Exponential::rising(bdt[0,1],3)",
        "Exponential::continuum(mass,slope[-1.4e-3,-0.01,0.01])",
        "Exponential::falling(bdt,-2)",
        "PROD::signal(peak,rising)",
        "PROD::background(continuum,falling)",
        "SUM::model(s[2,0,100]*signal,N_b[115,0,1000]*background)",
    ):
        workspace.factory(line)
    for name, error in (("s", 2), ("N_b", 10), ("slope", 3e-4)):
        workspace[name].setError(error)
    mass, bdt = columns(DATA / "bump.root", "mass", "bdt", tree="events")
    observables = [workspace["mass"], workspace["bdt"]]
    return workspace, ROOT.RooDataSet.from_numpy({"mass": mass, "bdt": bdt}, observables)


if __name__ == "__main__":
    main(__doc__, build, unit=1.0, backend="cpu")
