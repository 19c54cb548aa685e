"""Small jobs, ways to run them, and a dense textbook implementation that shares no algebra with the engine."""

import json
import os
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_erto.compute.arrays import to_host
from hpc_erto.compute.kernels.tables import Scoring
from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.compute.progress import Progress
from hpc_erto.compute.runtime import Algorithms, Runtime
from hpc_erto.field.instruments import INSTRUMENTS, rules_for
from hpc_erto.formats.registry import read_survey
from hpc_erto.job.reading import load_job
from hpc_erto.physics.ground import solve_ground
from hpc_erto.run import pipeline
from hpc_erto.search.engines import pair_engine, table_engine
from hpc_erto.site.data import measured, with_remotes_of
from hpc_erto.site.placement import lay_out
from hpc_erto.site.survey_site import survey_site
from hpc_erto.survey.sequence import Sequence

ROOT = Path(__file__).parents[1]
JOBS = ROOT / "jobs"
DATA = ROOT / "tests/data"
FAULTS = DATA / "faults"  # small inputs that once gave wrong results
PROGRAM = [sys.executable, "-m", "hpc_erto"]
QUIET = {"output": {"report": False}, "compute": {"solver": "scipy", "device": "cpu"}}
EVERY_SWITCH = [rules_for({"model": name}) for name in INSTRUMENTS] + [rules_for({"model": "abem", "chaining": "none"})]


def merged(job, sections):
    return job | {name: job.get(name, {}) | keys for name, keys in sections.items()}


def line(count=16, spacing=1.0, **sections):
    job = {"electrodes": {"line": {"count": count, "spacing": spacing}}, "design": {"measurements": 100}}
    return merged(job | QUIET, sections)


def grid(nx=7, ny=4, **sections):
    job = {
        "electrodes": {"grid": {"nx": nx, "ny": ny, "dx": 1.0, "dy": 2.0}},
        "model": {"padding": 1.0, "layers": 3},
        "design": {"measurements": 120},
    }
    return merged(job | QUIET, sections)


def from_file(path, positions, **sections):
    np.savetxt(path, positions, "%.17g", ",", header="x,y,z", comments="")
    return merged({"electrodes": {"file": str(path)}, "design": {"measurements": 100}} | QUIET, sections)


def write_job(path, job):
    def toml(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + " }"
        return "[" + ", ".join(map(toml, value)) + "]" if isinstance(value, list) else json.dumps(value)

    def section(name, keys):
        if isinstance(keys, list):
            return "\n".join(section(f"[{name}]", each) for each in keys)
        return f"[{name}]\n" + "".join(f"{key} = {toml(value)}\n" for key, value in keys.items())

    path.write_text("\n".join(section(name, keys) for name, keys in job.items()))
    return path


def mpiexec(ranks):
    beside = Path(sys.executable).with_name("mpiexec")
    return [str(beside) if beside.exists() else shutil.which("mpiexec"), "-n", str(ranks)]


def run(*arguments, ranks=1, program=PROGRAM, env=None, **options):
    command = [*(mpiexec(ranks) if ranks > 1 else []), *program, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, env=os.environ | (env or {}), **options)


def read_sequence(folder):
    table = np.loadtxt(folder / "sequence.csv", delimiter=",", skiprows=1, ndmin=2)
    return table[:, :4].astype(int), table[:, 4]


def reading_set(numbers):
    """Readings as what they measure, whatever their polarity or direction."""
    return sorted(sorted([sorted(row[:2]), sorted(row[2:])]) for row in np.asarray(numbers).tolist())


def site_of(job, overrides=None):
    return survey_site(load_job(job, overrides), (1e11, 1))


def measured_in(job, data, **overrides):
    """A data file on a job's electrodes, as an inversion gets it."""
    survey = read_survey(Path(data))
    loaded = load_job(job, {key.replace("__", "."): value for key, value in overrides.items()})
    loaded = with_remotes_of(loaded, survey, Path(data))
    return measured(survey, Path(data), loaded, lay_out(loaded, True).matcher)


def ground_of(site):
    return site.scenarios[0].ground


@contextmanager
def running(xp=np):
    with Ranks().working() as ranks:
        yield Runtime.start(ranks, "cpu" if xp is np else "gpu", "scipy", Progress(False))


def response_of(job):
    site = site_of(merged(job, {"design": {"symmetry": False}, "compute": {"cache": False}}))
    with running() as runtime:
        return site, solve_ground(ground_of(site), site.space.symmetry, runtime)


def sequence_of(numbers, electrodes=64, **values):
    """A file's electrode numbers, with any remotes at infinity."""
    return replace(Sequence.from_numbers(np.array(numbers), electrodes, np.zeros(2, bool)), values=values)


def labelled(survey):
    """A file's readings by the labels of their electrodes."""
    return np.array(["0", *survey.labels], object)[survey.numbers].tolist()


def untruncated(job):
    return site_of(merged(job, {"design": {"rank_tolerance": 0.0}}))


@contextmanager
def engine_for(job, xp=np):
    """The study, and an engine with tables."""
    with running(xp) as runtime:
        study = pipeline.study(site := untruncated(job), site.scenarios[0], runtime)
        yield study, table_engine(study.problem, site.goal, runtime)


@contextmanager
def pair_engine_for(job, listed=True, xp=np):
    with running(xp) as runtime:
        site = untruncated(job).without_symmetry()
        runtime = replace(runtime, algorithms=Algorithms(False, listed))
        studies = pipeline.study_all(site, runtime)
        yield studies[0], pair_engine(studies, site.goal, studies[0].candidates.base, runtime)


def script(*lines):
    """The command line, in a process that has run these lines first."""
    return [sys.executable, "-c", "\n".join([*lines, "from hpc_erto import cli", "cli.main()"])]


AS_IF_LARGE = "from hpc_erto.planning import algorithms; algorithms.LARGEST_LISTED = algorithms.LARGEST_TABLES = 0"


ON_STAND_IN = f"""
import sys
sys.path.append({str(ROOT / "tests")!r})
import cupy_double
sys.modules.update(cupy_double.FakeCupy(8).modules())
"""


def as_nodes(count):
    """Lines that tell the ranks of one machine that they are dealt to so many nodes."""
    return f"""
from mpi4py import MPI
from hpc_erto import api
from hpc_erto.compute.mpi.world import MpiRanks
api.connect = lambda: MpiRanks.of(MPI.COMM_WORLD, MPI.COMM_WORLD.rank % {count})
"""


def commands(job, injections, **instrument):
    options = {key: value for key, value in job["design"].items() if key != "measurements"}
    return merged(job, {"instrument": instrument}) | {"design": options | {"injections": injections}}


def all_candidates(study):
    return study.scenario.model.symmetry.expand(study.problem.shard.arrays()[0])


def four_terms(table, arrays):
    a, b, m, n = np.asarray(arrays).T
    return table[a, m] - table[a, n] - table[b, m] + table[b, n]


def table_of(response, cell):
    return to_host(response.sensitivities(np.array([cell])))[0]


def jacobian(cells, response, arrays):
    columns = [four_terms(table_of(response, cell), arrays) for cell in range(cells.count)]
    return np.column_stack(columns) / four_terms(response.resistances, arrays)[:, None]


def dense_resolution(rows, damping, constraint=None):
    normal = rows.T @ rows
    return np.diag(
        np.linalg.solve(normal + damping * (np.eye(len(normal)) if constraint is None else constraint), normal)
    )


def sherman_morrison_gain(design, added, damping, weights):
    """Loke et al. 2014, equations 3 and 4, for the rows `added` one after another."""
    normal = design.T @ design
    inverse = np.linalg.inv(normal + damping * np.eye(len(normal)))
    gain = 0.0
    for g in added:
        z = inverse @ g
        gain += weights @ (z * (g - normal @ z)) / (1 + g @ z)
        normal = normal + np.outer(g, g)
        inverse = inverse - np.outer(z, z) / (1 + g @ z)
    return gain


def plain_scoring(study):
    return Scoring(np.zeros(study.candidates.space.layout.count + 2, np.int64), np.ones(5), 1.0)


def require_loopback():
    outward = [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))]
    assert outward == [], "use make test-cluster"


def on_hosts(hosts, ranks):
    require_loopback()
    names = ",".join(f"127.0.0.{number + 1}:{ranks // hosts}" for number in range(hosts))
    return [*mpiexec(ranks), "-launcher", "fork", "-hosts", names, *script(AS_IF_LARGE)]


def write_cycle(path, table, numbers, seed, spoil=None):
    """Readings from pole-pole resistances, with noise of 0.001 Ω + 1 %. Those that `spoil` makes NaN are missing."""
    values = four_terms(table, numbers - 1)
    values = values + (0.001 + 0.01 * np.abs(values)) * np.random.default_rng(seed).standard_normal(len(values))
    values = spoil(numbers, values) if spoil else values
    rows = np.column_stack([numbers, values])[np.isfinite(values)]
    np.savetxt(path, rows, "%d,%d,%d,%d,%.8g", header="a,b,m,n,r", comments="")
    return path
