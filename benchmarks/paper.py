"""The experiments of Orieux et al. (2013, A&A 549, A83), on simulated skies of our own.

    python -m benchmarks.paper [--fresh] [--size ARCMIN] [--min-ess N] [--only PART...]

The paper's skies and its NGC 7023 timelines are not available, so compare ratios, not values.
Runs, tables and figures go to benchmarks/out/paper/, where runs are reused.
"""

import argparse
import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.wcs import WCS
from scipy import optimize

import spiremap
from benchmarks.cases import OUT, markdown
from spiremap import Result, Simulation, figures
from spiremap.core.wcs import pixel_arcsec
from spiremap.simulator.scoring import score
from spiremap.spire.time_response import PAPER_TIME_CONSTANT_S

PAPER_MODEL = {
    "beam": "gaussian",
    "prior": "gradient",
    "noise": "white",
    "offsets": "detector",
    "time_constant": PAPER_TIME_CONSTANT_S,
}
MODELS = {"paper": PAPER_MODEL, "ours": PAPER_MODEL | {"prior": "power-law", "point_sources": True}}

# As published. Errors are in per cent; estimates are (truth, mean, standard deviation).
PUBLISHED_ERRORS = {"unsupervised": 0.016, "best supervised": 0.0129, "naive": 0.0435}
PUBLISHED_HYPERPARAMETERS = {
    ("cirrus", "gamma_n"): (1e6, 1.009e6, 4.07e3),
    ("cirrus", "gamma_x"): (None, 8.99e11, 2.46e10),
    ("prior", "gamma_n"): (1e6, 1.003e6, 4.05e3),
    ("prior", "gamma_x"): (4e11, 3.28e11, 1.07e10),
}
PUBLISHED_BEST_GAMMA_X = {"cirrus": 2.47e12, "prior": 8.37e11}
PUBLISHED_ETAS = ((2.46e4, 2.46e4 - 1.65e3, 2.2e2), (3.46e4, 3.46e4 - 1.86e3, 2.9e2))

_KEPT_DRAWS = 100
_SEARCH_FACTOR = 20.0  # the best gamma_x is sought this far either side of the estimate
_ESTIMATE = ["Truth", "Mean", "Standard deviation", "Off by", "In standard deviations"]


class Runs:
    """Simulates, maps and keeps the runs of one size, seed and effective sample size."""

    def __init__(self, size_arcmin: float, min_ess: float, seed: int, fresh: bool) -> None:
        self.size_arcmin, self.min_ess, self.seed, self.fresh = size_arcmin, min_ess, seed, fresh
        self.folder = OUT / "paper" / f"size{size_arcmin:g}-ess{min_ess:g}-seed{seed}"
        self.folder.mkdir(parents=True, exist_ok=True)

    def simulate(self, sky: str, **settings: Any) -> Simulation:
        return spiremap.simulate(
            sky, setup="paper", size_arcmin=self.size_arcmin, seed=self.seed, **settings
        )

    def sample(self, name: str, simulation: Simulation, **model: Any) -> Result:
        goal = {"min_ess": self.min_ess, "keep_draws": _KEPT_DRAWS, "seed": self.seed}
        return self.kept(name, lambda: spiremap.make_map(simulation.timelines, **model, **goal))

    def kept(self, name: str, make: Callable[[], Result]) -> Result:
        path = self.folder / f"{name}.fits"
        if self.fresh or not path.exists():
            print(f"Running {name}", file=sys.stderr)
            make().save(path, overwrite=True)
        return spiremap.load(path)

    def draw(self, name: str, **drawn: Any) -> None:
        for kind, figure in drawn.items():
            figure.savefig(self.folder / f"{name}-{kind}.png", dpi=110)


def best_supervised(simulation: Simulation, gamma_x: float) -> Result:
    """The map nearest the truth, by Brent's search from `gamma_x`.

    It depends only on the ratio of the two precisions, so `gamma_n` stays at its true value.
    """
    best: tuple[float, Result] | None = None

    def error(log_factor: float) -> float:
        nonlocal best
        fixed = {"gamma_x": gamma_x * np.exp(log_factor), "gamma_n": true_gamma_n(simulation)}
        result = spiremap.make_map(
            simulation.timelines, **PAPER_MODEL, fixed=fixed, quick=True, progress=False
        )
        found = score(result.image, None, result.wcs, simulation).error
        if best is None or found < best[0]:
            best = found, result
        return found

    reach = np.log(_SEARCH_FACTOR)
    optimize.minimize_scalar(error, bounds=(-reach, reach), options={"xatol": 0.15})
    return best[1]


def true_gamma_n(simulation: Simulation) -> float:
    return simulation.parameters["noise"] ** -2.0


def errors(image: np.ndarray, wcs: WCS, simulation: Simulation) -> tuple[float, float]:
    """The squared error over the truth's mean square, as in the paper, and over its variance."""
    truth, ours = simulation.truth[simulation.scored], score(image, None, wcs, simulation).error
    return ours * truth.var() / np.mean(truth**2), ours


def unsupervised(runs: Runs) -> str:
    """The error and hyperparameter tables, and the figures, of the cirrus and the prior draw."""
    error_rows, estimate_rows, best_rows, run_rows = [], [], [], []
    for sky in ("cirrus", "prior"):
        simulation = runs.simulate(sky)
        result = runs.sample(sky, simulation, **PAPER_MODEL)
        gamma_x = result.chains["gamma_x"].mean()
        best = runs.kept(f"{sky}-best", functools.partial(best_supervised, simulation, gamma_x))
        maps = {
            "unsupervised": (result.image, result.wcs),
            "best supervised": (best.image, best.wcs),
            "naive": spiremap.naive_map(simulation.timelines, offsets="detector"),
        }
        found = {name: errors(*image, simulation) for name, image in maps.items()}
        for name, (papers, ours) in found.items():
            published = (
                PUBLISHED_ERRORS[name],
                PUBLISHED_ERRORS[name] / PUBLISHED_ERRORS["best supervised"],
            )
            beside = [f"{published[0]}%", f"{published[1]:.2f}"] if sky == "cirrus" else ["", ""]
            ratio = ours / found["best supervised"][1]
            error_rows.append([sky, name, f"{papers:.3%}", f"{ours:.4f}", f"{ratio:.3f}", *beside])

        truths = {
            "gamma_n": true_gamma_n(simulation),
            "gamma_x": simulation.parameters.get("gamma_x"),
        }
        for name, truth in truths.items():
            chain = result.chains[name]
            estimate_rows.append([sky, name, "here", *_estimate(truth, chain.mean(), chain.std())])
            estimate_rows.append(
                [sky, name, "published", *_estimate(*PUBLISHED_HYPERPARAMETERS[sky, name])]
            )
        best_gamma_x = best.settings["fixed_gamma_x"]
        published = PUBLISHED_BEST_GAMMA_X[sky] / PUBLISHED_HYPERPARAMETERS[sky, "gamma_x"][1]
        best_rows.append(
            [sky, f"{best_gamma_x:.4g}", f"{best_gamma_x / gamma_x:.2f}", f"{published:.2f}"]
        )
        run_rows.append(_run_row(sky, result))
        _draw_maps(runs, sky, result, simulation)
        runs.draw(
            f"{sky}-best",
            maps=figures.maps(best, simulation),
            residuals=figures.residuals(best, simulation),
        )

    header = ["Sky", "Map", "Error over mean square (the paper's)", "Error over variance (ours)"]
    return "\n".join(
        [
            "## Map errors\n",
            markdown(
                [*header, "Over the best", "Published", "Published, over the best"], error_rows
            ),
            "## Hyperparameters\n\nThe published values are in other units.\n",
            markdown(["Sky", "Parameter", "Source", *_ESTIMATE], estimate_rows),
            markdown(["Sky", "Best gamma_x", "Over the estimate", "Published"], best_rows),
            _runs_table(run_rows),
        ]
    )


def myopic(runs: Runs) -> str:
    """The eta table and its figures, on cirrus with point sources."""
    rows, run_rows = [], []
    for published in PUBLISHED_ETAS:
        eta = published[0]
        simulation = runs.simulate("sources", eta=eta)
        rows.append(["published", *_estimate(*published)])
        for model, settings in MODELS.items():
            name = f"eta{eta:.0f}-{model}"
            result = runs.sample(name, simulation, fit_beam=True, **settings)
            chain = result.chains["eta"]
            label = "the paper's model" if model == "paper" else "power law and point sources"
            error = result.diagnostics.get("error_eta", chain.std())
            rows.append([label, *_estimate(eta, chain.mean(), error)])
            run_rows.append(_run_row(name, result))
            runs.draw(
                name,
                maps=figures.maps(result),
                chains=figures.chains(result),
                correlations=figures.correlations(result),
            )
    table = markdown(["Model", *_ESTIMATE], rows)
    return "\n".join(["## Beam width eta, in arcsec per metre\n", table, _runs_table(run_rows)])


def _draw_maps(runs: Runs, name: str, result: Result, truth: Simulation) -> None:
    row, column = (size // 2 for size in result.image.shape)
    pixels = [(row, column + round(arcsec / pixel_arcsec(result.wcs))) for arcsec in (0, 4, 16, 60)]
    runs.draw(
        name,
        coverage=figures.coverage(result),
        maps=figures.maps(result, truth),
        residuals=figures.residuals(result, truth),
        profile=figures.profile(result, truth),
        spectra=figures.spectra(result, truth),
        error=figures.error(result),
        chains=figures.chains(result),
        offsets=figures.offsets(result),
        correlations=figures.correlations(result, "gamma_x", "gamma_n", *pixels),
    )


def _estimate(truth: float | None, mean: float, deviation: float) -> list[str]:
    found = [f"{mean:.5g}", f"{deviation:.3g}"]
    if truth is None:
        return ["", *found, "", ""]
    return [
        f"{truth:.5g}",
        *found,
        f"{mean / truth - 1:+.2%}",
        f"{(mean - truth) / deviation:+.1f}",
    ]


def _run_row(name: str, result: Result) -> list[str]:
    styles = {"band_limit_per_arcsec": ".4f", "min_ess": ".0f", "max_rhat": ".3f", "seconds": ".0f"}
    cells = [format(result.diagnostics[key], style) for key, style in styles.items()]
    return [name, *cells, "yes" if result.diagnostics["converged"] else "no"]


def _runs_table(rows: list[list[str]]) -> str:
    header = ["Run", "Band limit, per arcsec", "Effective sample size", "R-hat", "Seconds"]
    return markdown([*header, "Converged"], rows)


def main() -> None:
    parts = {"unsupervised": unsupervised, "myopic": myopic}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--size", type=float, default=20.0, help="side of the field in arcmin")
    parser.add_argument("--min-ess", type=float, default=100.0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--fresh", action="store_true", help="run again what is already kept")
    arguments = parser.parse_args()
    runs = Runs(arguments.size, arguments.min_ess, arguments.seed, arguments.fresh)
    for part in arguments.only:
        report = parts[part](runs)
        (runs.folder / f"{part}.md").write_text(report)
        print(report, flush=True)


if __name__ == "__main__":
    main()
