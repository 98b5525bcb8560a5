/* Two exports, and two solvers of one of them, take turns in one program. */
#include <stdio.h>

#include "mpc.h"
#include "swing.h"

static unsigned char cart_memory[MPC_MEMORY_SIZE], memory[2][SWING_MEMORY_SIZE];

int main(void) {
  mpc_solver* cart = mpc_init(cart_memory, sizeof cart_memory);
  swing_solver* swings[2];
  int faults = 0;
  for (int i = 0; i < 2; ++i) {
    const double goal = 0.5 * i;
    swings[i] = swing_init(memory[i], sizeof memory[i]);
    faults += swing_set_parameter(swings[i], SWING_PARAMETER_p, &goal, 1);
  }
  for (int i = 0; i < 2; ++i) faults += swing_solve(swings[i], 0) + mpc_solve(cart, i);
  for (int i = 0; i < 2; ++i) {
    double state[SWING_STATES] = {1.1, 0}, control[SWING_CONTROLS], gain[SWING_STATES];
    printf("%.17g\n", swing_get_objective(swings[i]));
    faults += swing_get_feedback_gain(swings[i], gain);
    for (int step = 0; step < 3; ++step) {
      faults += swing_prepare(swings[i], 8) + swing_feedback(swings[i], state, control);
      swing_shift(swings[i]);
    }
  }
  return faults != 0;
}
