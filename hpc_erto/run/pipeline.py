"""The pipeline from a site to the crew's files, as in the flow of Loke et al. (2014). Every rank runs it."""

from dataclasses import replace

from hpc_erto.assessment.comparison import Searched, assess, compare, rate
from hpc_erto.assessment.contest import contest, exact_comparators
from hpc_erto.assessment.conventional import Recipes
from hpc_erto.candidates.space import Base, find_candidates
from hpc_erto.compute.runtime import Runtime
from hpc_erto.errors import Interrupted
from hpc_erto.estimation.comprehensive import comprehensive_resolution
from hpc_erto.estimation.jacobian import pair_sensitivities
from hpc_erto.estimation.study import Scenario, Study
from hpc_erto.field.schedule import schedule
from hpc_erto.formats.summary import Evaluation
from hpc_erto.physics.ground import solve_ground
from hpc_erto.run.job_rules import check_rules
from hpc_erto.run.rolling import roll
from hpc_erto.run.summary import Design, evaluation
from hpc_erto.search.feasibility import check_feasible
from hpc_erto.search.goal import Budget
from hpc_erto.search.selection import select
from hpc_erto.site.defaults import budget_of
from hpc_erto.site.survey_site import Site
from hpc_erto.survey.sequence import Sequence


def study(site: Site, scenario: Scenario, runtime: Runtime) -> Study:
    """Return what all the candidates together could resolve in one scenario."""
    response = solve_ground(scenario.ground, scenario.model.symmetry, runtime)
    candidates = find_candidates(site.space, site.base, scenario.ground, response, runtime)
    check_feasible(site.goal, candidates, scenario.noise)
    sensitivities = pair_sensitivities(candidates, response, scenario.model, scenario.noise, runtime)
    problem = comprehensive_resolution(candidates, sensitivities, scenario.model, site.goal.subspace, runtime)
    return Study(scenario, response, candidates, problem)


def study_all(site: Site, runtime: Runtime) -> list[Study]:
    """Return the study of each scenario. On several ranks, each is made and held by a team of its own."""
    teams, own = runtime.in_teams(len(site.scenarios))

    def made(number: int) -> Study:
        own.store.begin(f"ground{number}")
        return study(site, site.scenarios[number], own)

    try:
        return list(map(Study.in_scenario, teams.map(made, Study.outline), site.scenarios))
    except Interrupted:
        own.store.save()  # a team that had finished has not saved
        runtime.ranks.barrier()
        raise


def search(site: Site, studies: list[Study], runtime: Runtime) -> Searched:
    """Return the readings that serve the site's goal best, rated beside the conventional surveys."""
    conventional = Recipes(studies[0], site.procedure, site.goal, site.base.carried)
    selection = select(studies, site.goal, site.procedure, conventional.arrays, runtime)
    selection, comparators = contest(selection, conventional, studies, runtime)
    return rate(selection, comparators, site.deliverables.report, studies, runtime)


def design(site: Site, runtime: Runtime) -> Design:
    """Return the site's survey, checked against every rule of its job."""
    studies = study_all(site, runtime)
    searched = search(site, studies, runtime)
    sequence = schedule(searched.sequence, site.procedure, runtime)
    assessment = assess(searched, site.procedure.seconds(sequence), studies, runtime)
    spreads = runtime.ranks.on_root(lambda: roll(site, sequence))
    finished = Design(site, studies, searched, assessment, sequence, spreads)
    runtime.ranks.on_root(lambda: check_rules(finished))
    return finished


def evaluate(site: Site, sequence: Sequence, runtime: Runtime) -> Evaluation:
    """Return the figures of an existing sequence, beside a conventional survey of the same time and reciprocals."""
    goal = replace(site.goal, budget=Budget(), max_electrodes=max(site.goal.max_electrodes, len(sequence.used)))
    site = replace(site, base=Base(sequence.without_repeats()), goal=goal)
    studies = study_all(site, runtime)
    normals = site.base.kept
    procedure = replace(site.procedure, reciprocals=min(1.0, len(sequence) / len(normals) - 1))
    budget = budget_of(procedure.seconds(sequence) / 60, site.space.options, procedure)
    with runtime.stage("evaluation"):
        recipes = Recipes(studies[0], procedure, replace(goal, budget=budget), normals.keys)
        comparators = exact_comparators(recipes, budget.injections, studies, runtime)
        assessment = compare(sequence, comparators, {}, studies, runtime)
    return evaluation(site, studies, assessment, sequence, runtime)
