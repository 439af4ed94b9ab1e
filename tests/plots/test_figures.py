import subprocess
import sys

import matplotlib
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from scipy import stats

import mqdist
from mqdist import InputError, plots
from tests.support import mild, simulate


def curves(ax):
    """The lines that hold data, which the line at zero does not."""
    return [line.get_ydata() for line in ax.lines if line.get_transform() == ax.transData]


def band_of(ax):
    x, y = ax.collections[0].get_paths()[0].vertices.T
    return np.array([(y[x == at].min(), y[x == at].max()) for at in np.unique(x)]).T


def words(ax):
    return [text.get_text() for text in ax.texts]


def grid(figure, columns):
    return np.reshape(figure.axes, (-1, columns))


def wide(kernels, count):
    names = [f"S{n}" for n in range(count)]
    cells = np.arange(count) % 3
    return kernels.isel(target=cells, source=cells).assign_coords(target=names, source=names)


@pytest.mark.parametrize("kernel", ["phi", "k", "leverage", "phi_cross", "phi_self"])
def test_a_panel_shows_its_cell_and_band(pairs, kernel):
    ax = grid(plots.kernel_grid(pairs, kernel=kernel), 4)[2, 0]
    cell = pairs.sel(target="C", source="A")
    half = stats.t.ppf(0.975, cell["days"] - 1) * cell[f"{kernel}_se"]
    np.testing.assert_array_equal(curves(ax), [cell[kernel]])
    np.testing.assert_allclose(band_of(ax), [cell[kernel] - half, cell[kernel] + half])
    assert ax.get_ylabel() == "on C"


def test_the_papers_bands_have_ten_degrees_of_freedom(paper):
    cell = paper.sel(target="A", source="B")
    low, high = band_of(plots.kernel_grid(cell).axes[0])
    np.testing.assert_allclose((high - low) / 2 / cell["phi_se"], 2.2281, rtol=1e-4)


@pytest.mark.parametrize("scale", ["auto", "log", "linear"])
def test_negative_values_stay_visible(pairs, scale):
    kernels = pairs.assign(phi=pairs["phi"] * xr.where(pairs["lag"] == 2, -1, 1))
    kernels["phi_se"] = kernels["phi_se"] / 10  # a range within the noise would stay linear
    ax = plots.kernel_grid(kernels, scale=scale).axes[0]
    assert ax.get_yscale() == ("linear" if scale == "linear" else "symlog")
    assert ax.get_ylim()[0] < kernels["phi"].min() < 0 < kernels["phi"].max() < ax.get_ylim()[1]


def test_a_positive_kernel_is_log_log(pairs):
    decay = pairs["lag"] ** -2.0 + 0 * pairs["phi"]
    kernels = pairs.assign(phi=decay, phi_se=decay / 100)
    ax = plots.kernel_grid(kernels.sel(target="A", source="A")).axes[0]
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")


def test_panels_say_why_they_are_empty_or_doubtful(pairs):
    kernels = pairs.copy(deep=True)
    kernels["status"][0, 1] = "nearly singular system"
    kernels["status"][0, 2], kernels["phi_cross"][0, 2] = "not fitted", np.nan
    row = grid(plots.kernel_grid(kernels, kernel="phi_cross"), 4)[0]
    assert list(map(words, row)) == [["none"], ["doubtful"], ["not fitted"], ["failed"]]
    assert plots.kernel_grid(pairs.sel(target="D"))._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("structure", ["C", "V", "D_cross", "V_self"])
def test_structures_are_drawn_with_their_fits(paper, structure):
    ax = grid(plots.covariance_structures(paper, structure=structure), 3)[1, 0]
    cell = paper.sel(target="B", source="A")
    both = [cell[structure].values, cell[f"{structure}_smooth"].values]
    np.testing.assert_array_equal(curves(ax), [np.diag(v) if v.ndim == 2 else v for v in both])


@pytest.mark.parametrize("a", [0.04, -0.04])
def test_a_rank_one_D_lies_on_its_fit(paper, a):
    D = a * np.exp(-0.3 * (paper["lag1"] + paper["lag2"])) + (paper["lag1"] == paper["lag2"])
    zero = 0 * paper["D_a"]
    kernels = paper.assign(D=zero + D, D_a=zero + a, D_b=zero + 0.3)
    expected = np.sign(a) * 0.2 * np.exp(-0.3 * paper["lag"].values)
    ax = plots.covariance_structures(kernels, structure="D").axes[0]
    np.testing.assert_allclose(curves(ax), [expected, expected], rtol=1e-6)


@pytest.mark.parametrize(("within", "stem"), [(True, "phi_within"), (False, "phi")])
def test_the_heat_map_colours_exactly_the_links(pairs, within, stem):
    kernels = pairs.copy(deep=True)
    kernels[f"{stem}_p"][:3, :3] = [[0, 0.001, 0.5], [0.5, 0, 0.04], [0.002, 0.5, 0]]
    shown = plots.heat_map(kernels, within=within).axes[0].images[-1].get_array()
    assert np.argwhere(~shown.mask).tolist() == [[0, 1], [2, 0]]  # 0.04 fails once corrected
    np.testing.assert_array_equal(shown.compressed(), pairs[f"{stem}_sum"].values[[0, 2], [1, 0]])
    assert plots.heat_map(kernels, fdr=1).axes[0].images[-1].get_array().count() == 6


def test_a_heat_map_without_tests_says_so(pairs):
    figure = plots.heat_map(pairs.assign(phi_within_p=np.nan * pairs["phi_p"]))
    assert figure.axes[0].images[-1].get_array().count() == 6
    assert "Not tested" in figure.get_supxlabel()


def test_a_large_heat_map_keeps_every_cell_and_few_labels(pairs):
    ax = plots.heat_map(wide(pairs[[n for n, v in pairs.items() if v.ndim == 2]], 100)).axes[0]
    assert ax.images[-1].get_array().shape == (100, 100)
    assert len(ax.get_yticks()) <= 32 and not ax.texts


@pytest.mark.parametrize("layout", ["pairs", "joint"])
def test_cross_section_pools_own_and_cross_cells(series, layout):
    kernels = mqdist.fit(series, layout=layout, lags=6)
    phi, own = kernels["phi"].values[:3, :3], np.eye(3, dtype=bool)
    for ax, pool in zip(plots.cross_section(kernels).axes, (phi[own], phi[~own]), strict=True):
        mean, spread = pool.mean(0), pool.std(0, ddof=1)
        np.testing.assert_allclose(curves(ax), [mean])
        np.testing.assert_allclose(band_of(ax), [mean - spread, mean + spread])


def test_cross_section_of_factors_by_sector():
    series = simulate(mild(7, lags=4), days=15, minutes=100, seed=0)
    sectors = {"B": ["C", "D"], "E": ["F", "G"]}
    kernels = mqdist.fit(series, layout="factor", factors="A", sectors=sectors, lags=4)
    axes = grid(plots.cross_section(kernels, by_sector=True), 3)
    assert [ax.get_title() for ax in axes[0]] == ["Own effect", "From A", "From the sector's index"]
    for row, (index, members) in zip(axes, sectors.items(), strict=True):
        mean = kernels[["phi", "phi_self"]].sel(target=members).mean("target")
        cubes = mean["phi_self"].sel(source="A"), *mean["phi"].sel(source=["A", index])
        np.testing.assert_allclose([curves(ax)[0] for ax in row], cubes)
        assert all(words(ax) == ["n = 2"] for ax in row)
    given = plots.cross_section(kernels.sel(source="A"), by_sector={"C": "one"})
    np.testing.assert_allclose(curves(given.axes[1])[0], kernels["phi"].sel(target="C", source="A"))


def test_intraday_profile_is_the_mean_range_variance():
    bars = simulate(mild(), days=520, minutes=20, bars=True, seed=0)
    bars = bars.where(bars["day"] != bars["day"][3])
    sigma = (bars["high"] - bars["low"] + 2 * abs(bars["close"] - bars["open"])) / bars["open"] / 3
    axes = plots.intraday_profiles(bars.chunk(day=200)).axes
    expected = (sigma**2).mean("day") * 1e8
    np.testing.assert_allclose([curves(ax)[0] for ax in axes], expected, rtol=1e-6)
    ax = plots.intraday_profiles(bars[["open", "close"]].sel(asset="B")).axes[0]
    squared = (np.log(bars["close"] / bars["open"]) ** 2).sel(asset="B").mean("day") * 1e8
    np.testing.assert_allclose(curves(ax), [squared], rtol=1e-6)


def test_K_is_never_read(pairs):
    lazy = pairs.assign(
        {name: cube.chunk(target=1, source=1) for name, cube in pairs.items() if cube.ndim > 2}
    )
    ranks = []

    def record(key, result, *_):
        ranks.append(np.ndim(result))

    with Callback(posttask=record):
        plots.heat_map(lazy)
        assert not ranks
        plots.kernel_grid(lazy)
        plots.cross_section(lazy)
    assert max(ranks) == 3  # K has four axes


def test_names_are_not_read_as_mathematics(pairs):
    names = ["$a_$", r"$\frac$", "_<b>", "x" * 200]
    kernels = pairs.assign_coords(target=names, source=names)
    by_sector = dict(zip(names, names, strict=True))
    for figure in (
        plots.kernel_grid(kernels.isel(source=slice(2))),
        plots.heat_map(kernels),
        plots.cross_section(kernels, by_sector=by_sector),
    ):
        figure.draw_without_rendering()  # these names are errors as mathtext
    assert figure.axes[2].get_ylabel() == r"\$a_\$"


@pytest.mark.parametrize(
    ("draw", "remedy"),
    [
        (lambda k: plots.kernel_grid(wide(k, 11)), r"\.sel\(target="),
        (lambda k: plots.kernel_grid(k, kernel="ph"), "Did you mean 'phi'"),
        (lambda k: plots.kernel_grid(k, scale="ln"), '"linear"'),
        (lambda k: plots.kernel_grid(k.sel(lag=1)), "Select a range"),
        (lambda k: plots.kernel_grid(k["phi"]), "open_kernels"),
        (lambda k: plots.heat_map(k, kind="phi"), "hawkes"),
        (lambda k: plots.heat_map(k, fdr=5), "at most 1"),
        (lambda k: plots.covariance_structures(k), 'method="paper"'),
        (lambda k: plots.cross_section(k, by_sector=True), "model.sectors"),
        (lambda k: plots.cross_section(k.sel(target="D")), "status"),
        (lambda k: plots.through_time(k), "open_history"),
        (lambda k: plots.intraday_profiles(k), "open is missing"),
    ],
)
def test_a_refusal_names_the_remedy(pairs, draw, remedy):
    with pytest.raises(InputError, match=remedy):
        draw(pairs)


def test_drawing_changes_no_settings(pairs):
    before = dict.copy(matplotlib.rcParams)
    figure = plots.heat_map(pairs)
    figure._repr_png_()
    assert dict.copy(matplotlib.rcParams) == before
    assert figure.canvas.manager is None  # pyplot does not hold it


def test_without_matplotlib_the_message_names_the_extra():
    code = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "from mqdist.plots.canvas import new_figure; new_figure(1, 1, '')"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install ".[plot]"' in result.stderr.splitlines()[-1]
