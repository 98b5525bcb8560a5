// Random systems for the recursion's own test and benchmark, which link without Fatrop.
#pragma once

#include <cmath>
#include <random>

#include "heap/heap_arena.hpp"
#include "heap/lists.hpp"
#include "riccati/recursion.hpp"

namespace pfm::riccati {

struct RandomSizes {
  int stages, controls, states, equalities, inequalities;
  double density;
};

// Every block has a strong diagonal, so that the system has a unique solution at any density.
class RandomSystem {
 public:
  RandomSystem(RandomSizes sizes, unsigned seed)
      : random_(seed),
        problem(arena, describe(sizes)),
        step(problem.variables()),
        multipliers(problem.rows()) {
    jacobian.resize(problem.jacobian_size());
    hessian.resize(problem.hessian_size());
    for (const Stage& stage : problem.stages()) {
      const StageShape& shape = *stage.shape;
      const double scale = 0.3 / std::sqrt(shape.variables() + 1.0);
      const auto fill = [&](const Pattern& pattern, double* values, double diagonal) {
        for (int e = 0; e < pattern.size(); ++e) {
          const int i = pattern.row[e], j = pattern.col[e];
          values[e] =
              i == j ? diagonal : scale * std::sin(1.0 + 3 * i * j + i + j + stage.variable_offset);
        }
      };
      fill(shape.equality, jacobian.data() + stage.equality_values, 1);
      fill(shape.dynamics, jacobian.data() + stage.dynamics_values, 0.5);
      fill(shape.inequality, jacobian.data() + stage.inequality_values, 1);
      fill(shape.hessian, hessian.data() + stage.hessian_values, 4);
    }
    for (int i = 0; i < problem.variables(); ++i) gradient.push_back(uniform() - 0.5);
    for (int i = 0; i < problem.rows(); ++i) residuals.push_back(uniform() - 0.5);
    primal_damping.assign(problem.variables(), 0);
    row_damping.assign(problem.rows(), 0.7);
  }

  Matrices matrices(bool damp_equalities) const {
    const double* const damping = damp_equalities ? row_damping.data() : nullptr;
    return {jacobian.data(), hessian.data(),     primal_damping.data(),
            damping,         row_damping.data(), damping};
  }

  double residual(const Matrices& solved) const {
    std::vector<double> stationarity = gradient, feasibility = residuals;
    for (int j = 0; j < problem.variables(); ++j) stationarity[j] += primal_damping[j] * step[j];
    const auto add_entry = [&](int row, int variable, double value) {
      stationarity[variable] += value * multipliers[row];
      feasibility[row] += value * step[variable];
    };
    for (const Stage& stage : problem.stages()) {
      const StageShape& shape = *stage.shape;
      shape.hessian.add_product(hessian.data() + stage.hessian_values,
                                step.data() + stage.variable_offset,
                                stationarity.data() + stage.variable_offset);
      problem.for_each_jacobian_entry(
          stage, [&](int row, int j, int e) { add_entry(row, j, jacobian[e]); });
      for (int i = 0; i < shape.next_states; ++i) {
        const Stage& next = (&stage)[1];
        add_entry(stage.dynamics_row + i, next.variable_offset + next.shape->controls + i, -1);
      }
    }
    const int first_damped = solved.equality_damping ? 0 : problem.rows() - problem.slacks();
    for (int i = first_damped; i < problem.rows(); ++i)
      feasibility[i] -= row_damping[i] * multipliers[i];
    return std::max(max_norm(stationarity.data(), problem.variables()),
                    max_norm(feasibility.data(), problem.rows()));
  }

 private:
  double uniform() { return std::uniform_real_distribution<>()(random_); }

  struct Entries {
    Ints start{0}, row, col;
  };

  void add_block(Entries& to, int first_row, int rows, int cols, double density,
                 bool is_symmetric) {
    const double phase = 100 * uniform();
    for (int i = 0; i < rows; ++i) {
      for (int j = 0; j < cols; ++j) {
        const double chance =
            is_symmetric ? std::abs(std::fmod(phase * ((i + 1) * (j + 1)), 1)) : uniform();
        if (i != j && chance >= density) continue;
        to.row.push_back(first_row + i);
        to.col.push_back(j);
      }
    }
  }

  // The last stage has a row on its first state, which is carried back to the controls.
  pfm_stages describe(RandomSizes sizes) {
    Ints all;
    Entries jacobian, hessian;
    const auto add_stage = [&](int controls, int next_states, int equalities) {
      const int variables = controls + sizes.states;
      extend(all, Ints{controls, sizes.states, equalities, sizes.inequalities, 0, 0});
      int first_row = 0;
      for (const int rows : {equalities, next_states, sizes.inequalities}) {
        add_block(jacobian, first_row, rows, variables, sizes.density, false);
        first_row += rows;
      }
      add_block(hessian, 0, variables, variables, sizes.density, true);
      for (Entries* entries : {&jacobian, &hessian}) entries->start.push_back(length(entries->row));
    };
    const std::mt19937 first = random_;
    for (int k = 0; k < sizes.stages; ++k) {
      random_ = first;  // so that these stages are alike
      add_stage(sizes.controls, sizes.states, sizes.equalities);
    }
    add_stage(sizes.controls, sizes.states, 0);
    add_stage(0, 0, std::min({1, sizes.states, sizes.controls}));
    const auto kept = [&](const Ints& list) {
      return pfm_ints{arena.keep(list).data(), length(list)};
    };
    return {kept(all),           kept(jacobian.start), kept(jacobian.row), kept(jacobian.col),
            kept(hessian.start), kept(hessian.row),    kept(hessian.col)};
  }

  std::mt19937 random_;

 public:
  HeapArena arena;
  Problem problem;
  std::vector<double> jacobian, hessian, primal_damping, row_damping, gradient, residuals;
  std::vector<double> step, multipliers;
};

}  // namespace pfm::riccati
