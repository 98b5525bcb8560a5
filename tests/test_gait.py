"""The walking model: its mechanics against first principles, and its solution against walking."""

from itertools import product

import casadi as ca
import numpy as np
import pytest

from pyfatrop_mu import Solver
from pyfatrop_mu.problems._gait import (
    contact,
    gait,
    muscles,
    save_gait_animation,
    save_gait_strip,
    skeleton,
)
from pyfatrop_mu.problems._gait.analysis import gait_cycle
from pyfatrop_mu.problems._gait.guess import shuffle

SPEED = 1.2
WEIGHT = 62.0 * 9.81
IPOPT_OBJECTIVE = 68.222713


@pytest.fixture(scope="module")
def ocp():
    return gait(speed=SPEED)


@pytest.fixture(scope="module")
def solution(ocp):
    result = Solver(ocp).solve()
    assert result.status == "success"
    return result


@pytest.fixture(scope="module")
def cycle(solution):
    return gait_cycle(solution.x, solution.u)


@pytest.fixture(scope="module")
def stance(cycle):
    """Whether each foot carries weight, by time and foot."""
    return cycle.forces[..., 1].sum(axis=2) > 0.05 * WEIGHT


def rotated(angle, offset):
    return ca.blockcat([[ca.cos(angle), -ca.sin(angle)], [ca.sin(angle), ca.cos(angle)]]) @ offset


def placements(q):
    """Every segment with its joint's position and its angle, apart from the model's kinematics."""
    yield skeleton.TRUNK, q[:2], q[2]
    for hip in (3, 6):
        joint, angle = q[:2], q[2]
        for index, segment in enumerate(skeleton.LEG_SEGMENTS, start=hip):
            angle = angle + q[index]
            yield segment, joint, angle
            joint = joint + rotated(angle, ca.DM(segment.end))


def test_inverse_dynamics_are_lagranges_equations():
    q, qdot, qddot = (ca.SX.sym(name, 9) for name in ("q", "qdot", "qddot"))
    loads = ca.SX.sym("loads", 3, 2)
    lagrangian, feet = 0, []
    for segment, joint, angle in placements(q):
        centre = joint + rotated(angle, ca.DM(segment.centre))
        lagrangian += segment.mass * (ca.sumsqr(ca.jtimes(centre, q, qdot)) / 2 - 9.81 * centre[1])
        lagrangian += segment.inertia * ca.jtimes(angle, q, qdot) ** 2 / 2
        if segment is skeleton.FOOT:
            feet.append(ca.vertcat(joint, angle))
    momentum_rate = ca.jtimes(
        ca.gradient(lagrangian, qdot), ca.vertcat(q, qdot), ca.vertcat(qdot, qddot)
    )
    expected = momentum_rate - ca.gradient(lagrangian + ca.dot(ca.horzcat(*feet), loads), q)

    ground = [skeleton.Load(load[:2], load[2]) for load in ca.horzsplit(loads)]
    actual = skeleton.inverse_dynamics(skeleton.forward_kinematics(q, qdot, qddot), ground)
    error = ca.Function("error", [q, qdot, qddot, loads], [actual - expected])
    rng = np.random.default_rng(0)
    for _ in range(5):
        values = error(*rng.normal(size=(3, 9)), 100 * rng.normal(size=(3, 2)))
        np.testing.assert_allclose(values.full(), 0, atol=1e-10)


def test_active_force_peaks_at_the_optimal_length():
    lengths = np.linspace(0.4, 1.8, 141)
    force = muscles.active_force_length(ca.DM(lengths)).full().ravel()
    assert lengths[force.argmax()] == pytest.approx(1, abs=0.03)
    assert force.max() == pytest.approx(1, abs=0.01)
    assert max(force[0], force[-1]) < 0.1


def test_force_falls_with_shortening_speed():
    force = muscles.force_velocity(ca.DM(np.linspace(-1, 1, 21))).full().ravel()
    assert force[[0, 10, 20]] == pytest.approx([0, 1, 1.794], abs=1e-3)
    assert (np.diff(force) > 0).all()


def test_passive_force_matters_only_beyond_the_optimal_length():
    force = muscles.passive_force_length(ca.DM([0.2, 1.0, 1.6])).full().ravel()
    assert force == pytest.approx([0, 0.018, 1], abs=1e-3)


@pytest.mark.parametrize("muscle", muscles.LEG_MUSCLES, ids=lambda muscle: muscle.name)
def test_muscle_gives_its_rated_force_at_rest_and_less_while_it_shortens(muscle):
    arms, cos = np.array(muscle.moment_arms), np.cos(muscle.pennation)
    excess = muscle.upright_length - muscle.tendon_length - muscle.optimal_fibre_length * cos
    shortening = ca.DM(arms / (arms @ arms))  # by one metre

    def active_force(speed):
        on, off = (muscle.tension(a, excess * shortening, speed * shortening) for a in (1, 0))
        return float(on - off)

    assert active_force(0) == pytest.approx(muscle.max_force * cos, rel=1e-4)
    assert 0 < active_force(0.1) < active_force(0) < active_force(-0.1)


def heel_force(height, velocity=(0, 0)):
    ankle = ca.DM([0, height + contact.HEEL.radius - contact.HEEL.centre[1]])
    foot = skeleton.Frame(ankle, ca.DM(velocity), ca.DM.zeros(2), 0, 0, 0)
    return contact.sphere_contact(foot, contact.HEEL).force.full().ravel()


def test_ground_carries_a_foot_on_it_and_not_one_above_it():
    assert heel_force(-0.025)[1] > WEIGHT
    assert heel_force(0.03)[1] < 0.005 * WEIGHT


def test_ground_damps_but_never_pulls():
    landing, resting, lifting = (heel_force(-0.02, (0, rise))[1] for rise in (-1, 0, 5))
    assert landing > resting > lifting > 0


@pytest.mark.parametrize("slip", [-3, -0.05, 0.05, 3])
def test_friction_opposes_slip_within_its_cone(slip):
    friction, normal = heel_force(-0.02, (slip, 0))
    assert 0 < -np.sign(slip) * friction < contact.FRICTION * normal


def test_sizes_are_the_papers(solution):
    assert solution.x.shape == (26, 9 + 9 + 17)
    assert solution.u.shape == (25, 18 + 3 * 27)


@pytest.mark.parametrize(
    ("lu", "riccati"),
    [("standard", "fatrop"), *product(["dense", "structured", "auto"], ["fatrop", "fast"])],
)
def test_every_mode_finds_the_same_gait(ocp, solution, lu, riccati):
    result = Solver(ocp, lu=lu, riccati=riccati).solve()
    assert result.status == "success"
    assert result.iterations < 100
    assert result.objective == pytest.approx(IPOPT_OBJECTIVE, rel=1e-6)
    np.testing.assert_allclose(result.x, solution.x, atol=1e-4)


def test_perturbed_starts_find_the_same_gait(ocp, solution, cycle):
    solver, rng = Solver(ocp), np.random.default_rng(0)
    plain = shuffle(len(solution.u), cycle.stride_length / 2, cycle.duration / 2)
    for _ in range(3):
        guess = {name: rng.normal(values, 0.01) for name, values in plain.items()}
        result = solver.solve(guess=guess)
        assert result.status == "success"
        assert result.objective == pytest.approx(IPOPT_OBJECTIVE, rel=1e-6)


@pytest.mark.parametrize(("steps", "speed"), [(15, 0.6), (30, 1.8)])
def test_walks_at_the_ends_of_the_speed_range(steps, speed):
    result = Solver(gait(steps=steps, speed=speed)).solve()
    assert result.status == "success"
    cycle = gait_cycle(result.x, result.u)
    assert cycle.stride_length / cycle.duration == pytest.approx(speed)
    assert cycle.forces[..., 1].sum(axis=(1, 2)).min() > 0.3 * WEIGHT


def test_step_ends_as_it_began_with_the_legs_swapped(solution):
    first, last = solution.x[[0, -1], :18].reshape(2, 2, 9)
    change = last[:, [0, 1, 2, 6, 7, 8, 3, 4, 5]] - first
    np.testing.assert_allclose(change.ravel()[1:], 0, atol=1e-6)


def test_walks_at_the_set_speed(cycle):
    assert cycle.stride_length / cycle.duration == pytest.approx(SPEED)


def test_ground_carries_the_weight_and_gives_no_net_push(cycle):
    forward, vertical = cycle.weights @ cycle.forces.sum(axis=(1, 2))
    assert vertical == pytest.approx(WEIGHT, rel=2e-3)
    assert abs(forward) < 2e-3 * WEIGHT
    assert cycle.forces[..., 1].sum(axis=2).max() < 1.5 * WEIGHT


def test_feet_alternate_with_double_support_and_no_flight(cycle, stance):
    landings = stance & ~np.roll(stance, 1, axis=0)
    assert landings.sum(axis=0).tolist() == [1, 1]
    right, left = cycle.time[landings.argmax(axis=0)]
    assert abs(right - left) == pytest.approx(cycle.duration / 2)
    assert stance.any(axis=1).all()
    assert 0.1 < cycle.weights @ stance.all(axis=1) < 0.3


def test_foot_lands_on_its_heel_and_leaves_from_its_ball(cycle, stance):
    heel, ball = cycle.forces[stance[:, 1], 1, :, 1].T
    assert heel[0] > 10 * ball[0]
    assert ball[-1] > 10 * heel[-1]


def test_swing_foot_clears_the_ground(cycle, stance):
    heights = cycle.soles[..., 1].min(axis=2)
    assert heights[~stance].min() > -0.005
    swinging_forward = cycle.slips.min(axis=2) > 2 * SPEED
    assert swinging_forward.any()
    assert heights[swinging_forward].min() > 0.02


def test_feet_do_not_slide_in_stance(cycle):
    loaded = cycle.forces[..., 1] > 0.2 * WEIGHT
    assert np.abs(cycle.slips[loaded]).max() < 0.15
    distances = cycle.duration * np.tensordot(cycle.weights, np.abs(cycle.slips) * loaded, 1)
    assert distances.max() < 0.015


def test_posture_and_activations_are_moderate(cycle, solution):
    assert np.abs(cycle.q[:, skeleton.PITCH]).max() < np.radians(10)
    assert cycle.q[:, [4, 7]].max() < np.radians(3)  # no knee bends backwards
    activations = solution.u[:, :18]
    assert 0 < activations.min() < activations.max() < 0.5


def test_pictures_are_written(solution, tmp_path):
    save_gait_strip(solution.x, solution.u, tmp_path / "strip.png")
    save_gait_animation(solution.x, solution.u, tmp_path / "walk.gif")
    assert (tmp_path / "strip.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "walk.gif").read_bytes().startswith(b"GIF8")


def test_trajectories_of_another_problem_are_refused():
    with pytest.raises(ValueError, match="a gait has x of shape"):
        gait_cycle(np.zeros((11, 4)), np.zeros((10, 2)))


@pytest.mark.parametrize(
    ("name", "value"), [("steps", 3), ("speed", 0.0), ("speed", 5.0), ("speed", np.nan)]
)
def test_unwalkable_settings_are_refused(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        gait(**{name: value})
