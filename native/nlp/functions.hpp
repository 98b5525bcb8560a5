// An NLP's functions: their sparsity, and where in memory to find each number. Solves only read
// them, so threads share them.
#pragma once

#include <memory>

#include "evaluation/linear_map.hpp"
#include "evaluation/program.hpp"
#include "nlp/quasi_newton.hpp"
#include "nlp/sparsity.hpp"
#include "structure/incidence.hpp"

namespace pfm::nlp {

// Of the rows that have bounds.
struct Jacobian {
  Sparsity sparsity;
  evaluation::LinearMap map;
};

struct Call : pfm_call {
  Ints starts;  // in place of `arguments`
};

// The last `lifted` variables are states along a chain of calls, and the last `lifted` rows define
// them, in the same order. They exist for the linear algebra alone: the model computes their values
// and multipliers from the rest, so the iterates are those of the NLP without them.
class Functions {
 public:
  // Throws std::invalid_argument if the description is inconsistent.
  Functions(const pfm_functions& given, std::shared_ptr<const evaluation::Program> kernels);

  // `kinds` are of the rows.
  std::shared_ptr<const Jacobian> jacobian_for(const Ints& kinds) const;

  Reals make_memory() const;
  int parameters_at() const { return variables + rows + 1; }

  const int variables, rows, parameters, lifted, memory_size;
  const std::shared_ptr<const evaluation::Program> program;  // or null
  std::vector<Call> calls;
  const pfm_sweep sweep;
  const QuasiNewtonBlocks quasi_newton;  // without blocks, the Hessian is exact
  structure::Incidence incidence;
  Sparsity hessian_sparsity;  // above the diagonal
  evaluation::LinearMap row_map, objective_map, gradient_map, lifted_map;
  evaluation::LinearMap hessian_map;  // the whole diagonal, then the entries

 private:
  void read_jacobian(const pfm_terms& terms);
  void read_hessian(const pfm_terms& terms);
  std::shared_ptr<const Jacobian> jacobian_of(const Ints& entries) const;

  const Ints stored_places_;
  const Reals stored_values_;
  evaluation::Sums jacobian_sums_;  // of the incidence's entries
  std::shared_ptr<const Jacobian> whole_jacobian_;
};

// Hears of a solve's events, and answers as a pfm_callback does.
class Caller {
 public:
  virtual int answer(int event) = 0;

 protected:
  ~Caller() = default;
};

// What one solver works on.
struct Instance {
  const Functions& functions;
  const Jacobian& jacobian;
  double* memory;
  Caller& caller;
  double sense = 1;  // -1 to maximise
};

}  // namespace pfm::nlp
