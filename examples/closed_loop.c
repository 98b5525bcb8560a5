/* The cart-pole of mpc.py in closed loop, with real-time iterations of an exported solver.
 *
 *   pyfatrop-mu export examples/mpc.py --out mpc -o hessian=gauss_newton
 *   cmake -S mpc -B mpc/build && cmake --build mpc/build -j
 *   cc examples/closed_loop.c -Impc/include mpc/build/libmpc.a -lm -o closed_loop && ./closed_loop
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "mpc.h"

enum { STEPS = 200, BUDGET = 8 };

static unsigned char memory[MPC_MEMORY_SIZE];

/* Stands in for the robot: a heavier pole than the model's, and a noisy floor. */
static void simulate(double* x, double force) {
  const double dt = 0.05, pole = 0.22, sine = sin(x[1]), cosine = cos(x[1]);
  const double push = (force + pole * sine * (x[3] * x[3] - 9.81 * cosine)) / (1 + pole * sine * sine);
  x[2] += dt * push + 0.01 * (rand() / (double)RAND_MAX - 0.5);
  x[3] += dt * (9.81 * sine - push * cosine);
  x[0] += dt * x[2];
  x[1] += dt * x[3];
}

int main(void) {
  double state[MPC_STATES] = {0, 0.2, 0, 0}, force[MPC_CONTROLS], strongest = 0;
  mpc_solver* solver = mpc_init(memory, sizeof memory);

  mpc_set_initial_state(solver, state);
  int status = mpc_solve(solver, 0); /* the first plan */
  for (int step = 0; step < STEPS && status <= MPC_ACCEPTABLE; ++step) {
    const double target = step < 40 ? 0 : 2;
    mpc_set_parameter(solver, MPC_PARAMETER_p, &target, 1);
    mpc_prepare(solver, BUDGET);

    /* Only this call lies between the measurement and the motor. */
    status = mpc_feedback(solver, state, force);

    simulate(state, force[0]);
    strongest = fmax(strongest, fabs(force[0]));
    mpc_shift(solver);
  }
  printf("%s: position %.2f m, angle %.2f rad, strongest force %.2f N\n", mpc_status_name(status),
         state[0], state[1], strongest);
  return status > MPC_ACCEPTABLE;
}
